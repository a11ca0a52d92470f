log_sources += files(
  'eraser.c',
  'space.c',
)
