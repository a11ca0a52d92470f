log_sources += files(
  'checkpoint_file.c',
  'frame.c',
  'index_file.c',
  'manifest.c',
  'piece.c',
  'segment.c',
)
