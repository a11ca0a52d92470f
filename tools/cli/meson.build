keel_sources = files(
  'command.c',
  'confirm.c',
  'flags.c',
  'inventory.c',
  'main.c',
  'meter.c',
  'output.c',
  'peers.c',
  'remote.c',
  'retention.c',
  'version.c',
)
foreach room : ['cluster', 'actors', 'topics', 'kar', 'certs']
  subdir(room)
endforeach
