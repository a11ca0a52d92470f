runtime_sources += files(
  'cursors.c',
  'fan_out.c',
  'keys.c',
  'memory.c',
  'offsets.c',
  'partitions.c',
  'producers.c',
  'retention.c',
  'snapshot.c',
  'staged.c',
  'subscriptions.c',
  'topics.c',
)
runtime_needs += kafka
