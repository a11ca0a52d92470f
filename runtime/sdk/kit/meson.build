kit_lib = static_library('kit',
  files('crashes.c', 'inspect.c', 'kit.c', 'memory_files.c', 'world.c'),
  dependencies: [binding, runtime],
)
