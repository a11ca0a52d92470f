llhttp = dependency('libllhttp', required: false)
if not llhttp.found()
  # Debian 12 has no such library, but its node-llhttp installs the C sources.
  llhttp_headers = include_directories('/usr/share/include/llhttp', is_system: true)
  llhttp = declare_dependency(
    include_directories: llhttp_headers,
    link_with: static_library('llhttp',
      files('/usr/share/llhttp/api.c', '/usr/share/llhttp/http.c', '/usr/share/llhttp/llhttp.c'),
      include_directories: llhttp_headers,
      c_args: '-w',
    ),
  )
endif

# Distributions add these limits to old versions, so the version number says nothing.
nghttp2 = dependency('libnghttp2')
http_flags = []
foreach limit : ['max_continuations', 'stream_reset_rate_limit']
  setter = 'nghttp2_option_set_' + limit
  if cc.has_function(setter, dependencies: nghttp2)
    http_flags += '-DHAVE_' + setter.to_upper()
  else
    warning('nghttp2 lacks @0@, so a client can flood the HTTP server; upgrade it'.format(setter))
  endif
endforeach

http_needs = [engine, llhttp, nghttp2]
http_lib = static_library('http',
  files(
    'client.c',
    'client_http1.c',
    'client_http2.c',
    'http1.c',
    'http2.c',
    'incoming.c',
    'message.c',
    'server.c',
    'server_http1.c',
    'server_http2.c',
  ),
  c_args: http_flags,
  dependencies: http_needs,
)
http = declare_dependency(link_with: http_lib, dependencies: http_needs)
