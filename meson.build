project('keel', 'c',
  version: '0.2.0',
  license: 'Apache-2.0',
  meson_version: '>=0.61',
  default_options: ['c_std=c17', 'warning_level=2', 'buildtype=debugoptimized'],
)

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE', '-DKEEL_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wvla', '-Wformat=2',
  '-Wno-unused-parameter', # Callbacks take what their table says.
  '-fvisibility=hidden',
  language: 'c',
)
# GCC clears a struct of a few hundred bytes with `rep stos`, which is slow to start. clang-tidy
# reads the flags of the tests' build, and does not know this one.
if not get_option('tests')
  add_project_arguments(cc.get_supported_arguments('-mstringop-strategy=libcall'), language: 'c')
endif
root = include_directories('.')

subdir('engine')
subdir('net')
subdir('log')
if get_option('log_only')
  subdir('tools/packaging')
  subdir_done()
endif

subdir('runtime')
subdir('tools')
keel = executable('keel', keel_sources, dependencies: keel_needs, install: true)
subdir('tools/packaging')
if get_option('benchmarks')
  subdir('bench')
endif
subdir('docs/examples')
if get_option('tests')
  subdir('tests')
endif
