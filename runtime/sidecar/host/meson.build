sidecar_sources += files(
  'callback.c',
  'host.c',
  'missing.c',
  'probe.c',
  'replies.c',
)
