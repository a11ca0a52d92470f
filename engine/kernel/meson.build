engine_sources += files(
  'busy_poll.c',
  'choose.c',
  'dial.c',
  'disk.c',
  'epoll.c',
  'epoll_socket.c',
  'guest.c',
  'kernel.c',
  'pool.c',
  'tcp.c',
  'uring.c',
  'uring_socket.c',
)
