keel_sources += files(
  'actors.c',
  'failed.c',
  'history.c',
  'keys.c',
  'lifetime.c',
  'listing.c',
  'members.c',
  'requests.c',
  'stores.c',
)
