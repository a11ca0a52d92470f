# Flags and messages, which the benchmark programs use too.
cli_lib = static_library('cli', files('cli/command.c', 'cli/flags.c'), dependencies: engine)
cli = declare_dependency(link_with: cli_lib, dependencies: engine)

keel_sources = files(
  'cli/main.c',
)
keel_needs = [
  cli,
  runtime,
  dependency('jansson'),
]
