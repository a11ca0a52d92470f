runtime_sources += files('hosting.c', 'member.c', 'requests.c', 'state_key.c')
