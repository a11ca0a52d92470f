runtime_sources += files(
  'answers.c',
  'broker.c',
  'cleaner.c',
  'cleaning.c',
  'cohorts.c',
  'copy_forward.c',
  'disk_pressure.c',
  'feeder.c',
  'markers.c',
  'key_map.c',
  'read.c',
  'stretch.c',
)
