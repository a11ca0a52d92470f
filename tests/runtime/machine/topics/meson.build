site_needs = [runtime, sim_world, kafka_samples]
topics_site = declare_dependency(
  link_with: static_library('topics-site', 'site.c', dependencies: site_needs),
  dependencies: site_needs,
)
foreach name : ['chaos', 'compaction', 'fan_out', 'losses', 'reads', 'rules', 'transactions']
  unit_tests += {'topics-' + name: {'sources': files(name + '.c'), 'needs': [topics_site]}}
endforeach
