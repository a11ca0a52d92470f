unit_tests += {
  'sdk-scheduler': {'sources': files('scheduler.c'), 'needs': [runtime]},
  'member-spares': {'sources': files('spares.c'), 'needs': [runtime]},
  'sdk': {'sources': files('sdk.c'), 'needs': [runtime]},
}
