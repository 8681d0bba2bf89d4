# Its HTTP/3 is not ours, so that it favours no server.
nghttp3 = dependency('libnghttp3', version: '>=1.8', include_type: 'system')
generator = declare_dependency(
  link_with: static_library('generator',
    files('crowd.cc', 'first_flights.cc', 'flood.cc', 'flooded_port.cc', 'flows.cc', 'link.cc',
          'route.cc', 'session.cc', 'socket_port.cc', 'threads.cc'),
    dependencies: [engine, frames, nghttp3, precompiled]),
  dependencies: [engine, frames, nghttp3])
dpdk_port = static_library('dpdk_port', 'dpdk_port.cc', dependencies: [dataplane, dpdk_headers])

executable('load', 'main.cc', link_with: dpdk_port, build_rpath: tls_rpath,
  dependencies: [generator, dataplane, dependency('CLI11', include_type: 'system')],
  override_options: ['optimization=0'])
executable('bare_loop', 'bare_loop.cc', dependencies: [dataplane, dpdk_headers])
executable('bare_seal', 'bare_seal.cc', dependencies: boringssl, build_rpath: tls_rpath)

if get_option('tests')
  test('load', executable('load_test', 'load_test.cc', dependencies: [generator, gtest],
    override_options: test_options, build_rpath: tls_rpath), protocol: 'gtest')
endif
