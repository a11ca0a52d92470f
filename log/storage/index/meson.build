log_sources += files(
  'draft.c',
  'excerpts.c',
  'indexer.c',
  'lookup.c',
)
