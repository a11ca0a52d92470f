raft_stage = declare_dependency(
  link_with: static_library('raft-stage', 'stage.c', dependencies: log),
  dependencies: log,
)
foreach name : ['chaos', 'election', 'replication', 'snapshots']
  unit_tests += {'raft-' + name: {'sources': files(name + '.c'), 'needs': [raft_stage]}}
endforeach
