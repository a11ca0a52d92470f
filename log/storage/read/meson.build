log_sources += files(
  'fetch.c',
  'recovery.c',
  'scan.c',
  'scrub.c',
  'survey.c',
  'walk.c',
)
