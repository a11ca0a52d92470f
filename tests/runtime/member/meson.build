unit_tests += {
  'member-atomic': {'sources': files('atomic.c'), 'needs': [runtime, sim_world]},
  'member-object-pool': {'sources': files('object_pool.c'), 'needs': [member]},
}
