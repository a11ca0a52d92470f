runtime_public = include_directories('include')
runtime_sources = []
runtime_needs = [log]
foreach room : [
  'protocol',
  'machine/flow',
  'machine/topics',
  'node',
  'node/broker',
  'member',
  'member/redis',
  'sdk/c',
]
  subdir(room)
endforeach

runtime_lib = static_library('runtime', runtime_sources,
  include_directories: runtime_public,
  dependencies: runtime_needs,
)
runtime = declare_dependency(
  link_with: runtime_lib,
  include_directories: runtime_public,
  dependencies: runtime_needs,
)

subdir('node/console')
subdir('node/kafka')
subdir('sidecar')
