unit_tests += {
  'member-object-pool': {'sources': files('object_pool.c'), 'needs': [member]},
}
