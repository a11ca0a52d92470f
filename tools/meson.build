subdir('cli')
keel_needs = [
  dependency('jansson'),
  console,
  kafka_server,
  runtime,
  sidecar,
]

executable('demo-counters', files('demo.c'), dependencies: runtime)
