member_sources += files(
  'flow.c',
  'query.c',
  'store.c',
  'topic_settings.c',
  'topics.c',
)
