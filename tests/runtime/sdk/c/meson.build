unit_tests += {
  'sdk-scheduler': {'sources': files('scheduler.c'), 'needs': [runtime]},
  'sdk': {'sources': files('sdk.c'), 'needs': [runtime]},
}
