kafka_samples = declare_dependency(
  link_with: static_library('kafka-samples', 'samples.c', dependencies: kafka),
  dependencies: kafka,
)
foreach name : ['codec', 'records']
  unit_tests += {'kafka-' + name: {'sources': files(name + '.c'), 'needs': [kafka_samples]}}
endforeach
