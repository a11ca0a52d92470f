runtime_sources += files(
  'answer.c',
  'mover.c',
  'node.c',
  'notices.c',
  'reclaim.c',
  'record_cache.c',
  'rights.c',
)
