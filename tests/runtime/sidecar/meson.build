unit_tests += {'sidecar-formats': {'sources': files('formats.c'), 'needs': [sidecar]}}
