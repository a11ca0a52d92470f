town = declare_dependency(
  link_with: static_library('town', 'post.c', 'town.c', dependencies: [log, cmocka]),
  dependencies: [log, sim_world],
)
foreach name : ['exchange', 'ledger', 'members', 'recovery', 'sessions', 'turns', 'versions']
  unit_tests += {'service-' + name: {'sources': files(name + '.c'), 'needs': [town]}}
endforeach
