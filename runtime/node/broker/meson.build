runtime_sources += files(
  'answers.c',
  'broker.c',
  'disk_pressure.c',
  'feeder.c',
  'markers.c',
  'read.c',
)
