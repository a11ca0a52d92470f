kafka_server_lib = static_library('kafka-server',
  files(
    'admin.c',
    'call.c',
    'cluster.c',
    'configs.c',
    'connection.c',
    'coordinator.c',
    'fetch.c',
    'groups.c',
    'handshake.c',
    'offsets.c',
    'produce.c',
    'rebalance.c',
    'server.c',
  ),
  dependencies: runtime,
)
kafka_server = declare_dependency(link_with: kafka_server_lib, dependencies: runtime)
