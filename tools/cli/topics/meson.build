keel_sources += files(
  'consume.c',
  'groups.c',
  'produce.c',
  'publisher.c',
  'topics.c',
)
