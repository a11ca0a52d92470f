# A client needs only the first four rooms, so they are a library of their own.
log_client_sources = []
log_sources = []
foreach room : ['format', 'security', 'protocol', 'client', 'storage', 'raft', 'replica', 'service', 'embed']
  subdir(room)
endforeach

log_needs = [net, dependency('libzstd')]
log_client_lib = static_library('log-client', log_client_sources, dependencies: log_needs)
log_client = declare_dependency(link_with: log_client_lib, dependencies: log_needs)

log_public = include_directories('include')
log_lib = static_library('log', log_sources, include_directories: log_public, dependencies: log_client)
log = declare_dependency(link_with: log_lib, include_directories: log_public, dependencies: log_client)
