net_lib = static_library('net', files('link.c'), dependencies: engine)
net = declare_dependency(link_with: net_lib, dependencies: engine)

subdir('http')
