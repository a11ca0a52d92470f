log_sources += files('bridge.c', 'journal.c', 'log.c', 'reader.c', 'writer.c')
