share = get_option('datadir') / 'aceline'
units = get_option('prefix') / 'lib/systemd/system'
paths = {'bindir': get_option('prefix') / get_option('bindir'), 'sbindir': get_option('prefix') / get_option('sbindir')}

install_subdir('.', install_dir: share, strip_directory: true,
  exclude_directories: 'packaging',
  exclude_files: ['meson.build', 'bird/aceline-announce', 'bird/aceline-announce.service.in'])
install_subdir('../docs', install_dir: get_option('datadir') / 'doc/aceline', strip_directory: true)

install_data('bird/aceline-announce', install_dir: get_option('bindir'))
install_data('../scripts/setup-host', rename: 'aceline-setup-host', install_dir: get_option('sbindir'))
foreach unit : ['packaging/aceline.service.in', 'packaging/aceline-host.service.in',
                'bird/aceline-announce.service.in']
  configure_file(input: unit, output: '@BASENAME@', configuration: paths, install_dir: units)
endforeach
install_data('packaging/aceline.sysusers', rename: 'aceline.conf', install_dir: 'lib/sysusers.d')
install_data('packaging/aceline.bash', rename: 'aceline',
  install_dir: get_option('datadir') / 'bash-completion/completions')

man1 = get_option('mandir') / 'man1'
custom_target('aceline.1', input: 'packaging/aceline.1.in', output: 'aceline.1',
  command: [find_program('packaging/manual.py'), aceline, '@INPUT@'],
  capture: true, install: true, install_dir: man1)
install_man('packaging/aceline-announce.1', 'packaging/aceline-setup-host.8')
