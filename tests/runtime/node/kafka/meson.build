caller_needs = [topics_site, kafka_server]
kafka_caller = declare_dependency(
  link_with: static_library('kafka-caller', 'caller.c', dependencies: caller_needs),
  dependencies: caller_needs,
)
foreach name : ['groups', 'partitions', 'shortages', 'transactions']
  unit_tests += {'kafka-' + name: {'sources': files(name + '.c'), 'needs': [kafka_caller]}}
endforeach
