log_sources += files()
