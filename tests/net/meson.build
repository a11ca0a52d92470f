unit_tests += {'link': {'sources': files('link.c'), 'needs': [net, rig]}}
unit_tests += {'tls': {'sources': files('tls.c'), 'needs': [net, rig]}}
