store_subject = static_library('store-subject', 'subject.c', dependencies: [log, sim_world, cmocka])
store_needs = [declare_dependency(link_with: store_subject), log, sim_world]
foreach topic : ['crash', 'erasing', 'faults', 'index', 'log', 'tail', 'trim', 'zeros']
  unit_tests += {'store-' + topic: {'sources': files(topic + '.c'), 'needs': store_needs}}
endforeach
