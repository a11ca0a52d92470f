console_files = custom_target(
  output: 'files.c',
  input: files(
    'page/actor.js',
    'page/console.css',
    'page/index.html',
    'page/lists.js',
    'page/main.js',
    'page/overview.js',
    'page/parts.js',
  ),
  command: [find_program('python3'), files('embed.py'), '@INPUT@'],
  capture: true,
)
console_needs = [runtime, http, sidecar]
console_lib = static_library('console',
  files(
    'api.c',
    'console.c',
    'metrics.c',
    'overview.c',
    'rows.c',
    'samples.c',
    'topic_metrics.c',
    'topic_rows.c',
  ),
  console_files,
  dependencies: console_needs,
)
console = declare_dependency(link_with: console_lib, dependencies: console_needs)
