subdir('cli')
keel_needs = [
  dependency('jansson'),
  console,
  ingress,
  kafka_server,
  runtime,
  sidecar,
]

executable('demo-counters', files('demo.c'), dependencies: runtime)
