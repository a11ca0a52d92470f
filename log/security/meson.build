log_client_sources += files('access.c', 'credentials.c', 'guard.c')
