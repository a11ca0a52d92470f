install_symlink('kar', pointing_to: 'keel', install_dir: get_option('bindir'))
install_data('completion.bash',
  rename: 'keel',
  install_dir: get_option('datadir') / 'bash-completion/completions',
)
install_symlink('kar',
  pointing_to: 'keel',
  install_dir: get_option('datadir') / 'bash-completion/completions',
)
custom_target('keel.1',
  output: 'keel.1',
  command: [find_program('python3'), files('manual.py'), keel, meson.project_version()],
  capture: true,
  install: true,
  install_dir: get_option('mandir') / 'man1',
)
