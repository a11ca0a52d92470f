unit_tests += {
  'http-client': {'sources': files('client.c', 'peer.c'), 'needs': [http]},
  'http-server': {'sources': files('server.c', 'peer.c'), 'needs': [http]},
}
