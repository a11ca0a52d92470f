replica_cluster = declare_dependency(
  link_with: static_library('replica-cluster', 'cluster.c', dependencies: [log, sim_world, cmocka]),
  dependencies: [log, sim_world],
)
foreach name : ['clocks', 'disks', 'leadership', 'lineage', 'repair']
  unit_tests += {'replica-' + name: {'sources': files(name + '.c'), 'needs': [replica_cluster]}}
endforeach
