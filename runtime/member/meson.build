member_sources += files(
  'abandon.c',
  'hosting.c',
  'instances.c',
  'member.c',
  'offers.c',
  'requests.c',
  'state_key.c',
  'store_lookup.c',
  'topics.c',
)
