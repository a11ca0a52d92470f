kafka_needs = [
  engine,
  dependency('zlib'),
  dependency('liblz4'),
  dependency('libzstd'),
  cc.find_library('snappy'),
]
kafka_lib = static_library('kafka',
  files('arena.c', 'codec.c', 'compress.c', 'crc32c.c', 'expander.c', 'messages.c', 'records.c'),
  dependencies: kafka_needs,
)
kafka = declare_dependency(link_with: kafka_lib, dependencies: kafka_needs)
