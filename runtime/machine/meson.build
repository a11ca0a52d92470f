runtime_sources += files('holders.c', 'machine.c')
