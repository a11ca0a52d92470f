keel_sources += files(
  'actors.c',
  'failed.c',
  'listing.c',
  'members.c',
  'requests.c',
  'stores.c',
)
