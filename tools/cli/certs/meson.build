keel_sources += files(
  'authority.c',
  'certs.c',
  'registry.c',
)
