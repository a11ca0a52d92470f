runtime_sources += files(
  'answers.c',
  'broker.c',
  'feeder.c',
  'read.c',
  'shedder.c',
)
