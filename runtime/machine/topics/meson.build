runtime_sources += files(
  'branches.c',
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
  'transaction_items.c',
  'transactions.c',
)
runtime_needs += kafka
