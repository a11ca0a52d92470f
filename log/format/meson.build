log_client_sources += files('batch.c', 'compressor.c', 'wire.c')
log_sources += files('terms.c')
