runtime_sources += files('answer.c', 'node.c', 'rights.c')
