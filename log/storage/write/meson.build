log_sources += files(
  'manifest_writer.c',
  'tail.c',
  'uncache.c',
  'writer.c',
)
