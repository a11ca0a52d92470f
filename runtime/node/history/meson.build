runtime_sources += files(
  'books.c',
  'findings.c',
  'format.c',
  'history.c',
  'lookup.c',
  'writer.c',
)
