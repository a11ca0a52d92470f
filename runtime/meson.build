# The member's core, which every SDK binds. It links none of a node's code.
member_sources = []
member_needs = [log_client]
foreach room : ['protocol', 'member', 'member/redis']
  subdir(room)
endforeach
member_lib = static_library('member', member_sources, dependencies: member_needs)
member = declare_dependency(link_with: member_lib, dependencies: member_needs)

# The node, and the C SDK, which can run one in its own process.
runtime_public = include_directories('include')
runtime_sources = []
runtime_needs = [member, log]
foreach room : [
  'machine',
  'machine/flow',
  'machine/keys',
  'machine/topics',
  'node',
  'node/broker',
  'node/history',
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

subdir('node/kafka')
subdir('sidecar')
subdir('sdk')
subdir('node/console')
subdir('node/ingress')
