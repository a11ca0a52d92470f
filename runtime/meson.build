runtime_public = include_directories('include')
runtime_sources = []
runtime_needs = [log]
foreach room : ['flow', 'topics', 'node', 'store', 'member']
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

subdir('console')
subdir('kafka')
subdir('sidecar')
