runtime_sources += files('machine.c')
