test('frames', executable('frames_test', 'frames_test.cc',
  dependencies: [frames, gtest], override_options: test_options), timeout: 120)

test('workers', executable('workers_test', 'workers_test.cc',
  link_args: dpdk_folder / 'librte_net_ring.a',
  dependencies: [dataplane, dpdk_headers, plain_gtest], override_options: test_options), timeout: 120)
