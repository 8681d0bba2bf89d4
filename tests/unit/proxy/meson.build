test('proxy', executable('proxy_test', 'rig.cc', 'message_test.cc', 'pool_test.cc',
  'rate_limiter_test.cc',
  dependencies: [proxy, gtest], override_options: test_options, build_rpath: tls_rpath))
