tls_root = get_option('boringssl_root')
if tls_root == '' and get_option('tls') == 'aws-lc'
  tls_root = meson.project_source_root() / 'build-deps/aws-lc'
  if not fs.is_dir(tls_root)
    error('Run `scripts/build --tls aws-lc --fetch` first, to build AWS-LC from Debian\'s archive.')
  endif
endif
if tls_root == ''
  tls_include = sysroot + '/usr/include/android'
  gcc = cxx.get_id() == 'gcc' ? cxx.cmd_array() : ['g++']  # clang lacks the option
  multiarch = run_command(gcc, '-print-multiarch', check: true).stdout().strip()
  tls_dirs = [sysroot + '/usr/lib' / multiarch / 'android']
else
  tls_include = tls_root / 'include'
  # Installed, or as either project's own build leaves them.
  tls_dirs = [tls_root / 'lib', tls_root / 'lib64', tls_root / 'build', tls_root / 'build/ssl',
              tls_root / 'build/crypto']
endif

if not fs.is_absolute(tls_include) or not fs.is_file(tls_include / 'openssl/base.h')
  error('There is no BoringSSL or AWS-LC in @0@. Install android-libboringssl-dev, '.format(tls_include)
        + 'or give -Dboringssl_root the absolute path of one.')
endif

# Left to itself, find_library() would go on to the system's OpenSSL.
tls_libraries = []
tls_shared_dirs = []
foreach name : ['ssl', 'crypto']
  found = []
  foreach dir : tls_dirs
    foreach suffix : ['.so', '.a']
      file = dir / 'lib' + name + suffix
      found += fs.is_file(file) ? [file] : []
    endforeach
  endforeach
  if found == []
    error('lib@0@ is in none of @1@. Build it first.'.format(name, ', '.join(tls_dirs)))
  endif
  dir = fs.parent(found[0])
  tls_libraries += cxx.find_library(name, dirs: dir)
  # Whoever can write to a folder of the rpath can run code as the edge, so it has none to spare.
  if found[0].endswith('.so') and dir not in tls_shared_dirs
    tls_shared_dirs += dir
  endif
endforeach
tls_rpath = ':'.join(tls_shared_dirs)

# -isystem comes before /usr/include, where OpenSSL's headers have the same names.
boringssl = declare_dependency(compile_args: ['-isystem', tls_include],
                               dependencies: [tls_libraries, threads])

compressors = [dependency('zlib', include_type: 'system'),
               dependency('libbrotlienc', include_type: 'system')]

kernels = files('kernels/none.cc')
if host_machine.cpu_family() == 'x86_64'
  kernels = files('kernels/initial_sha.cc', 'kernels/vector_gcm.cc')
endif

crypto = declare_dependency(
  link_with: static_library('crypto',
    files('certificate.cc', 'cipher.cc', 'compressed_chain.cc', 'ech.cc', 'encoding.cc',
          'id_issuer.cc', 'identities.cc',
          'initial.cc', 'key_log.cc', 'key_schedule.cc', 'quic_lb.cc', 'random.cc',
          'replay_filter.cc', 'secret.cc', 'signing_key.cc',
          'ticket.cc', 'tls_client.cc', 'token.cc'),
    kernels,
    dependencies: [wire, boringssl, compressors, precompiled, tuning]),
  dependencies: [wire, boringssl, compressors])
