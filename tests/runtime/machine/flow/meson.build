flow_rig = declare_dependency(
  link_with: static_library('flow-rig', 'chaos.c', 'rig.c', 'script.c', 'staging.c',
    dependencies: [runtime, cmocka],
  ),
  dependencies: runtime,
)
foreach name : ['balance', 'commits', 'pipeline', 'pipeline_model', 'declines', 'failures', 'features', 'memory', 'snapshots', 'rules', 'stores', 'tree', 'values', 'versions', 'slices', 'windows']
  unit_tests += {'flow-' + name: {'sources': files(name + '.c'), 'needs': [flow_rig]}}
endforeach
