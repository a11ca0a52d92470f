log_sources += files(
  'apply.c',
  'change.c',
  'checkpoint.c',
  'disk.c',
  'exchange.c',
  'hello.c',
  'peers.c',
  'propose.c',
  'read.c',
  'replica.c',
  'snapshot.c',
  'status.c',
)
