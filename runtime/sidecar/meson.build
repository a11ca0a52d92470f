sidecar_sources = files('child.c', 'output.c', 'sidecar.c')
foreach room : ['format', 'common', 'api', 'host']
  subdir(room)
endforeach

sidecar_needs = [runtime, http]
sidecar_lib = static_library('sidecar', sidecar_sources, dependencies: sidecar_needs)
sidecar = declare_dependency(link_with: sidecar_lib, dependencies: sidecar_needs)
