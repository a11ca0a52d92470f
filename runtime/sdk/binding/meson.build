binding_lib = static_library('binding',
  files(
    'binding.c',
    'events.c',
    'interrupt.c',
    'invocations.c',
    'keeper.c',
    'operations.c',
    'options.c',
    'state.c',
    'topics.c',
    'types.c',
    'values.c',
  ),
  dependencies: sidecar,
)
binding = declare_dependency(link_with: binding_lib, dependencies: sidecar)
