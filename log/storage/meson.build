log_sources += files(
  'directory.c',
  'job.c',
  'store.c',
)
foreach room : ['format', 'write', 'read', 'index', 'checkpoint', 'space', 'repair']
  subdir(room)
endforeach
