google_benchmark = dependency('benchmark', method: 'pkg-config', required: false)
if google_benchmark.found() and add_languages('cpp', native: false, required: false)
  executable('micro', files('codecs.c', 'flow.c', 'main.cc'), dependencies: [sidecar, google_benchmark])
endif
