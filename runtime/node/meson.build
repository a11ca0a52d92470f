runtime_sources += files(
  'answer.c',
  'node.c',
  'notices.c',
  'rights.c',
)
