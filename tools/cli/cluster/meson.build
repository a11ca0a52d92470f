keel_sources += files(
  'allocator.c',
  'archive.c',
  'backup.c',
  'cluster.c',
  'config.c',
  'dev.c',
  'log.c',
  'losses.c',
  'restore.c',
  'serve.c',
  'settings.c',
  'status.c',
)
