sidecar_sources += files(
  'envelope.c',
  'json.c',
  'listing.c',
  'reminder.c',
  'times.c',
)
