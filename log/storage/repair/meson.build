log_sources += files(
  'aside.c',
  'damage.c',
  'mend.c',
  'salvage.c',
)
