cmocka = dependency('cmocka')

# Each folder adds `'name': {'sources': files(...), 'needs': [...]}` for each cmocka program.
unit_tests = {}
foreach folder : [
  'net/kafka',
  'sim',
  'engine',
  'net',
  'net/http',
  'log/format',
  'log/storage',
  'log/raft',
  'log/replica',
  'log/service',
  'log/embed',
  'runtime/machine/flow',
  'runtime/machine/topics',
  'runtime/node',
  'runtime/node/kafka',
  'runtime/member',
  'runtime/sdk/c',
  'runtime/sidecar',
  'fuzz',
  'e2e',
]
  subdir(folder)
endforeach

foreach name, unit : unit_tests
  program = executable('test-' + name, unit['sources'], dependencies: [unit['needs'], cmocka])
  test(name, program, timeout: 300)
endforeach
