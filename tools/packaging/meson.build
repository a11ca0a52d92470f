# What `meson install` puts in place, beside the program.
log_system_libraries = ['-luring', '-lxxhash', '-linih', '-lssl', '-lcrypto', '-lzstd', '-pthread']
libraries = {
  'keel-log': {
    'about': 'A replicated append-only log',
    'code': log,
    'archives': [log_lib, log_client_lib, net_lib, engine_lib],
    'public': log_public,
    'system': log_system_libraries,
  },
}
install_headers('../../log/include/keel/log.h', subdir: 'keel')
if not get_option('log_only')
  libraries += {
    'keel': {
      'about': 'Reliable actors',
      'code': runtime,
      'archives': [runtime_lib, member_lib, kafka_lib, log_lib, log_client_lib, net_lib, engine_lib],
      'public': runtime_public,
      'system': log_system_libraries + ['-lhiredis', '-lz', '-llz4', '-lsnappy'],
    },
  }
  install_subdir('../../runtime/include/keel', install_dir: get_option('includedir'))
endif

foreach name, parts : libraries
  shared = shared_library(name,
    link_whole: parts['archives'][0],
    dependencies: parts['code'],
    version: meson.project_version(),
    install: true,
  )
  custom_target(
    output: 'lib' + name + '.a',
    input: parts['archives'],
    command: [find_program('seal.sh'), '@OUTPUT@', '@INPUT@'],
    install: true,
    install_dir: get_option('libdir'),
  )
  import('pkgconfig').generate(
    name: name,
    description: parts['about'],
    libraries: ['-L${libdir}', '-l' + name],
    libraries_private: parts['system'],
  )
  meson.override_dependency(name,
    declare_dependency(link_with: shared, include_directories: parts['public']),
  )
endforeach

if get_option('log_only')
  subdir_done()
endif

install_symlink('kar', pointing_to: 'keel', install_dir: get_option('bindir'))
install_data('prometheus-alerts.yml', install_dir: get_option('datadir') / 'keel')
install_data('completion.bash',
  rename: 'keel',
  install_dir: get_option('datadir') / 'bash-completion/completions',
)
custom_target('keel.1',
  output: 'keel.1',
  command: [find_program('python3'), files('manual.py'), keel, meson.project_version()],
  capture: true,
  install: true,
  install_dir: get_option('mandir') / 'man1',
)
