runtime_sources += files(
  'answer.c',
  'node.c',
  'notices.c',
  'reclaim.c',
  'rights.c',
)
