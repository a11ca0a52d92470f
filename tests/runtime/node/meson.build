unit_tests += {'node': {'sources': files('node.c'), 'needs': [runtime, sim_world]}}
