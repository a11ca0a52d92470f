unit_tests += {
  'member-spares': {'sources': files('spares.c'), 'needs': [runtime]},
}
