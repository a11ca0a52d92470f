sidecar_sources += files(
  'api.c',
  'bindings.c',
  'calls.c',
  'events.c',
  'input.c',
  'job.c',
  'reminders.c',
  'route.c',
  'state.c',
  'system.c',
)
