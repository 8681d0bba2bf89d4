tls_root = get_option('boringssl_root')
if tls_root == ''
  tls_include = '/usr/include/android'
  multiarch = run_command(cxx.cmd_array(), '-print-multiarch', check: true).stdout().strip()
  tls_dirs = ['/usr/lib' / multiarch / 'android']
else
  tls_include = tls_root / 'include'
  tls_dirs = [tls_root / 'lib', tls_root / 'lib64', tls_root / 'build']
endif
tls_rpath = ':'.join(tls_dirs)

# -isystem comes before /usr/include, where OpenSSL's headers have the same names.
boringssl = declare_dependency(
  compile_args: ['-isystem', tls_include],
  dependencies: [cxx.find_library('ssl', dirs: tls_dirs), cxx.find_library('crypto', dirs: tls_dirs),
                 threads])

crypto = declare_dependency(
  link_with: static_library('crypto',
    files('certificate.cc', 'cipher.cc', 'id_issuer.cc', 'identities.cc', 'initial.cc',
          'key_log.cc', 'key_schedule.cc', 'quic_lb.cc', 'random.cc',
          'replay_filter.cc', 'secret.cc', 'ticket.cc', 'token.cc',
          'kernels/initial_sha.cc', 'kernels/vector_gcm.cc'),
    dependencies: [wire, boringssl]),
  dependencies: [wire, boringssl])
