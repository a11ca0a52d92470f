runtime_sources += files(
  'protocol.c',
  'query.c',
)
