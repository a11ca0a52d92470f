log_sources += files()
log_sources += files('wire.c')
