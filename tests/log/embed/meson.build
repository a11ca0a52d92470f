unit_tests += {'embed-library': {'sources': files('library.c'), 'needs': [log]}}
