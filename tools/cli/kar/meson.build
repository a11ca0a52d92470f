keel_sources += files(
  'client.c',
  'get.c',
  'import_kar.c',
  'invoke.c',
  'kar.c',
  'purge.c',
  'redis.c',
  'rest.c',
  'run.c',
)
