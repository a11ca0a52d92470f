log_sources += files(
  'eraser.c',
  'reserve.c',
  'space.c',
)
