log_client_sources += files('admin.c', 'contacts.c', 'exchange.c', 'questions.c', 'session.c')
