log_sources += files('bridge.c', 'journal.c', 'log.c', 'plan.c', 'reader.c', 'writer.c')
