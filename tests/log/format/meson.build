unit_tests += {'batch': {'sources': files('batch.c'), 'needs': [log]}}
