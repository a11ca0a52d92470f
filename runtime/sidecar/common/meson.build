sidecar_sources += files(
  'actor_set.c',
  'metrics.c',
  'sessions.c',
  'worker.c',
)
