engine_sources = []
foreach room : ['base', 'io', 'kernel']
  subdir(room)
endforeach

engine_needs = [
  dependency('liburing', version: '>=2.3'),
  dependency('libxxhash'),
  dependency('inih'),
  dependency('threads'),
]
engine_lib = static_library('engine', engine_sources,
  include_directories: root,
  dependencies: engine_needs,
)
engine = declare_dependency(link_with: engine_lib, include_directories: root, dependencies: engine_needs)
