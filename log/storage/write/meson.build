log_sources += files(
  'scribe.c',
  'tail.c',
  'uncache.c',
  'writer.c',
)
