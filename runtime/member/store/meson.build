script = import('fs').read('redis.lua').replace('\\', '\\\\').replace('\n', '\\n')
script_text = configuration_data()
script_text.set_quoted('REDIS_LUA', script)
configure_file(output: 'redis_lua.h', configuration: script_text)

runtime_sources += files(
  'environment.c',
  'redis.c',
  'redis_health.c',
  'redis_ledger.c',
  'redis_link.c',
  'redis_script.c',
)
runtime_needs += dependency('hiredis')
