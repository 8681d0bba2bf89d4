# ngtcp2 is built from the source that the scripts fetch, so that it is optimised together with the
# code that calls it.
add_languages('c', native: false)
ngtcp2_source = meson.project_source_root() / 'build-deps/ngtcp2/lib'
no_internals = '-DQUICEDGE_NO_NGTCP2_INTERNALS'

if get_option('ngtcp2') == 'system'
  installed = dependency('libngtcp2', version: '>=1.11', include_type: 'system', static: true)
  if installed.version().version_compare('<1.22.1')
    warning('ngtcp2', installed.version(), 'has known faults. Do not use this build in production.')
  endif
  ngtcp2 = declare_dependency(dependencies: installed,
    link_with: static_library('internals', 'internals.c', c_args: no_internals, dependencies: installed))
  subdir_done()
elif not fs.is_dir(ngtcp2_source)
  error('quicedge needs ngtcp2 1.22.1 or later. Run `scripts/build --fetch` to get it from Debian\'s',
        'archive, or give -Dngtcp2=system to use the installed one.')
endif

ngtcp2_files = run_command('find', ngtcp2_source, '-maxdepth', '1', '-name', '*.c', check: true)
ngtcp2_headers = ['-isystem', ngtcp2_source / 'includes', '-DNGTCP2_STATICLIB']
ngtcp2_options = ngtcp2_headers + [
  '-isystem', ngtcp2_source,
  '-DHAVE_ARPA_INET_H', '-DHAVE_NETINET_IN_H', '-DHAVE_ENDIAN_H', '-DHAVE_BYTESWAP_H',
  '-DHAVE_DECL_BE64TOH=1', '-DHAVE_DECL_BSWAP_64=1', '-DHAVE_UNISTD_H', '-DHAVE_EXPLICIT_BZERO',
  # Its pools of objects never shrink, and would be half of an idle connection's memory.
  '-DNOMEMPOOL',
  # Its assertions stay on. Many guard a length or an index that a peer's packet influences, where
  # carrying on would corrupt the memory of every connection of the worker.
  '-UNDEBUG',
]
if not meson.get_compiler('c').compiles(files('internals.c'), args: ngtcp2_options)
  warning('engine/ngtcp2/internals.c does not fit this ngtcp2. A connection may stall after a migration.')
  ngtcp2_options += no_internals
endif

ngtcp2 = declare_dependency(
  link_with: static_library('ngtcp2', 'internals.c', ngtcp2_files.stdout().strip().split('\n'),
    c_args: [ngtcp2_options, hardening], dependencies: tuning,
    override_options: ['warning_level=0', 'werror=false']),
  compile_args: ngtcp2_headers)
