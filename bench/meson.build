benchmark('parser', executable('parser_bench', 'parser_bench.cc',
  dependencies: [frames, dependency('benchmark', include_type: 'system')]))
benchmark('door', executable('door_bench', 'door_bench.cc',
  dependencies: [frames, negotiation, dependency('benchmark', include_type: 'system')]))

subdir('load')

benchmark('passthrough', executable('passthrough_bench', 'passthrough_bench.cc',
  dependencies: [edge, dependency('benchmark', include_type: 'system')]), timeout: 120)
benchmark('scaling', executable('scaling_bench', 'scaling_bench.cc',
  link_args: dpdk_folder / 'librte_net_ring.a', build_rpath: tls_rpath,
  dependencies: [edge, generator, dpdk_headers, dependency('benchmark', include_type: 'system')]))
