console_lib = static_library('console',
  files('console.c', 'metrics.c', 'page.c', 'topic_metrics.c'),
  dependencies: [runtime, http],
)
console = declare_dependency(link_with: console_lib, dependencies: [runtime, http])
