# What the commands share.
cli_needs = [log, dependency('jansson'), dependency('inih')]
cli_lib = static_library('cli',
  files(
    'cli/command.c',
    'cli/config.c',
    'cli/flags.c',
    'cli/output.c',
    'cli/remote.c',
  ),
  dependencies: cli_needs,
)
cli = declare_dependency(link_with: cli_lib, dependencies: cli_needs)

keel_sources = files(
  'cli/main.c',
)
keel_needs = [
  cli,
  runtime,
]
