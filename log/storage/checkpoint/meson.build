log_sources += files(
  'checkpoint.c',
  'export.c',
  'import.c',
  'spool.c',
  'trim.c',
)
