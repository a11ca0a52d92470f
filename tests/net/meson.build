unit_tests += {'link': {'sources': files('link.c'), 'needs': [net, rig]}}
