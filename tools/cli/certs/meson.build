keel_sources += files(
  'authority.c',
  'certs.c',
  'register.c',
)
