log_client_sources += files('batch.c', 'compressor.c', 'wire.c')
log_sources += files('tags.c', 'terms.c')
