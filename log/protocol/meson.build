log_sources += files(
  'messages.c',
  'status.c',
)
