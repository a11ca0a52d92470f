runtime_sources += files(
  'hosting.c',
  'instances.c',
  'member.c',
  'offers.c',
  'requests.c',
  'state_key.c',
  'sdk/calls.c',
  'sdk/fiber.c',
  'sdk/methods.c',
  'sdk/operation.c',
  'sdk/own_node.c',
  'sdk/process.c',
  'sdk/scheduler.c',
  'sdk/state.c',
  'sdk/strand.c',
  'sdk/tasks.c',
)
runtime_needs += dependency('threads')
