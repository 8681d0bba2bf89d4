config_dir = get_option('prefix') / get_option('sysconfdir') / 'quicedge'
paths = {
  'PROGRAM': get_option('prefix') / get_option('bindir') / 'quicedge',
  'CONFIG': config_dir / 'quicedge.toml',
  'RELEASE': meson.project_version(),
}

configure_file(input: 'quicedge.service.in', output: 'quicedge.service', configuration: paths,
  install_dir: 'lib/systemd/system')
install_man(configure_file(input: 'quicedge.8.in', output: 'quicedge.8', configuration: paths))
install_data('quicedge.sysusers', rename: 'quicedge.conf', install_dir: 'lib/sysusers.d')
install_data('quicedge.bash', rename: 'quicedge',
  install_dir: get_option('datadir') / 'bash-completion/completions')
foreach directory : ['docs', 'examples']
  install_subdir(meson.project_source_root() / directory,
    install_dir: get_option('datadir') / 'doc/quicedge')
endforeach

# install_data() would overwrite the operator's file.
meson.add_install_script('sh', '-c', '[ -e "$DESTDIR$1" ] || install -D -m 644 "$0" "$DESTDIR$1"',
  meson.project_source_root() / 'examples/quicedge.toml', paths['CONFIG'])
install_data('no-iommu.conf', install_dir: get_option('datadir') / 'quicedge')
