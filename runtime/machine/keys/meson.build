runtime_sources += files('keys.c', 'queue.c', 'snapshot.c')
