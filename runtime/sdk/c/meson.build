runtime_sources += files(
  'calls.c',
  'fiber.c',
  'fiber_pool.c',
  'methods.c',
  'operation.c',
  'own_node.c',
  'process.c',
  'scheduler.c',
  'state.c',
  'steps.c',
  'tasks.c',
  'topics.c',
  'types.c',
)
runtime_needs += dependency('threads')
