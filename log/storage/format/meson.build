log_sources += files(
  'checkpoint_file.c',
  'frame.c',
  'manifest.c',
  'piece.c',
  'segment.c',
)
