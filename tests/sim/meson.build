sim_world_lib = static_library('sim-world',
  files(
    'world/content.c',
    'world/disk.c',
    'world/files.c',
    'world/network.c',
    'world/tree.c',
    'world/world.c',
  ),
  dependencies: engine,
)
sim_world = declare_dependency(link_with: sim_world_lib, dependencies: engine)
