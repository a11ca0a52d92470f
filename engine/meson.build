engine_needs = [dependency('liburing'), dependency('libxxhash'), dependency('threads')]
engine_lib = static_library('engine',
  files(
    'address.c',
    'base.c',
    'buffer.c',
    'check.c',
    'error.c',
    'heap.c',
    'quantity.c',
    'histogram.c',
    'table.c',
    'utf8.c',
  ),
  include_directories: root,
  dependencies: engine_needs,
)
engine = declare_dependency(link_with: engine_lib, include_directories: root, dependencies: engine_needs)
