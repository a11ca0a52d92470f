runtime_needs += kafka
runtime_sources += files(
  'answers.c',
  'broker.c',
  'client.c',
  'cursors.c',
  'feeder.c',
  'image.c',
  'keys.c',
  'partitions.c',
  'producers.c',
  'protocol.c',
  'read.c',
  'sdk.c',
  'settings.c',
  'subscriptions.c',
  'topics.c',
)
