member_sources += files(
  'commits.c',
  'flow.c',
  'growth.c',
  'lost.c',
  'methods.c',
  'query.c',
  'setting.c',
  'store.c',
  'topic_settings.c',
  'topics.c',
  'trace.c',
)
