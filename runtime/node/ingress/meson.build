ingress_lib = static_library('ingress',
  files('calls.c', 'gateways.c', 'ingress.c', 'request.c', 'response.c'),
  dependencies: binding,
)
ingress = declare_dependency(link_with: ingress_lib, dependencies: binding)
