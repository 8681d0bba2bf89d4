test('frames', executable('frames_test', 'frames_test.cc', 'tunnels_test.cc',
  dependencies: [frames, gtest], override_options: test_options), timeout: 120)

test('workers', executable('workers_test', 'workers_test.cc',
  link_args: dpdk_folder / 'librte_net_ring.a',
  dependencies: [dataplane, dpdk_headers, plain_gtest], override_options: test_options), timeout: 120)

faked = []
foreach name : ['dev_probe', 'eth_dev_callback_register', 'eth_dev_configure', 'eth_dev_info_get',
                'eth_dev_reset', 'eth_dev_rss_hash_conf_get', 'eth_dev_rss_reta_query',
                'eth_dev_rx_intr_ctl_q', 'eth_dev_rx_intr_disable', 'eth_dev_rx_intr_enable',
                'eth_dev_start', 'eth_rx_queue_setup', 'flow_create', 'flow_isolate']
  faked += '-Wl,--wrap=rte_' + name
endforeach
test('nics', executable('nics_test', 'checkup_test.cc', 'fake_nic.cc', 'nics_test.cc',
  link_args: [dpdk_folder / 'librte_net_ring.a', faked],
  dependencies: [dataplane, dpdk_headers, plain_gtest], override_options: test_options), timeout: 120)
