engine_sources += files(
  'address.c',
  'file.c',
  'loop.c',
  'stream.c',
  'stream_pair.c',
  'stream_socket.c',
)
