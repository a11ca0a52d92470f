net_needs = [engine, dependency('openssl', version: '>=3.0')]
net_lib = static_library('net',
  files('link.c', 'tls/context.c', 'tls/layer.c', 'tls/revoked.c'),
  dependencies: net_needs,
)
net = declare_dependency(link_with: net_lib, dependencies: net_needs)

if not get_option('log_only')
  subdir('http')
  subdir('kafka')
endif
