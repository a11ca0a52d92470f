log_client_sources += files(
  'messages.c',
  'status.c',
)
