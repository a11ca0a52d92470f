log_sources = []
foreach room : ['format', 'security', 'storage', 'raft', 'replica', 'protocol', 'service', 'client', 'embed']
  subdir(room)
endforeach

log_public = include_directories('include')
log_needs = [net, dependency('libzstd')]
log_lib = static_library('log', log_sources, include_directories: log_public, dependencies: log_needs)
log = declare_dependency(link_with: log_lib, include_directories: log_public, dependencies: log_needs)
