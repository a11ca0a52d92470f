script = import('fs').read('redis.lua').replace('\\', '\\\\').replace('\n', '\\n')
script_text = configuration_data()
script_text.set_quoted('REDIS_LUA', script)
configure_file(output: 'redis_lua.h', configuration: script_text)

member_sources += files(
  'environment.c',
  'health.c',
  'link.c',
  'redis.c',
  'script.c',
  'watermark.c',
)
member_needs += dependency('hiredis')
