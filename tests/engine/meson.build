rig = declare_dependency(
  link_with: static_library('rig', 'rig.c', dependencies: [engine, cmocka]),
  dependencies: engine,
)
foreach name : ['busy_poll', 'containers', 'file', 'loop', 'memory_limit', 'messages', 'pool', 'process', 'quota', 'rope', 'socket', 'stream']
  unit_tests += {'engine-' + name: {'sources': files(name + '.c'), 'needs': [rig]}}
endforeach
