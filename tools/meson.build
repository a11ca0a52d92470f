# What the commands share.
cli_needs = [log, dependency('jansson')]
cli_lib = static_library('cli',
  files(
    'cli/command.c',
    'cli/config.c',
    'cli/confirm.c',
    'cli/failed.c',
  'cli/flags.c',
    'cli/meter.c',
    'cli/output.c',
    'cli/peers.c',
    'cli/register.c',
  'cli/remote.c',
  ),
  dependencies: cli_needs,
)
cli = declare_dependency(link_with: cli_lib, dependencies: cli_needs)

keel_sources = files(
  'cli/actors.c',
  'cli/archive.c',
  'cli/authority.c',
  'cli/backup.c',
  'cli/certs.c',
  'cli/cluster.c',
  'cli/consume.c',
  'cli/dev.c',
  'cli/get.c',
  'cli/groups.c',
  'cli/import_kar.c',
  'cli/inventory.c',
  'cli/invoke.c',
  'cli/kar.c',
  'cli/kar_client.c',
  'cli/kar_redis.c',
  'cli/listing.c',
  'cli/log.c',
  'cli/main.c',
  'cli/members.c',
  'cli/produce.c',
  'cli/publisher.c',
  'cli/purge.c',
  'cli/requests.c',
  'cli/rest.c',
  'cli/restore.c',
  'cli/run.c',
  'cli/serve.c',
  'cli/settings.c',
  'cli/status.c',
  'cli/stores.c',
  'cli/topics.c',
  'cli/version.c',
)
keel_needs = [
  cli,
  console,
  kafka_server,
  runtime,
  sidecar,
]

executable('demo-counters', files('demo.c'), dependencies: runtime)
