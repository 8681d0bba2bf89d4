test('simulation', executable('simulation_test',
    'hooks.cc', 'world.cc', 'simulation_test.cc', 'exhaustion_test.cc',
    link_args: [dpdk_folder / 'librte_net_ring.a',
                '-Wl,--allow-multiple-definition',  # for hooks.cc's RAND_bytes over a static library's
                '-Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=mmap,--wrap=mmap64',
                '-Wl,--wrap=accept4'],
    cpp_pch: '../precompiled/precompiled.h',
    dependencies: [edge, nghttp3, dpdk_headers, plain_gtest], override_options: test_options,
    build_rpath: tls_rpath),
  timeout: 400)
