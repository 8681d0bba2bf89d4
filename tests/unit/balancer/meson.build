test('balancer', executable('balancer_test', 'balancer_test.cc',
  dependencies: [balancer, gtest], override_options: test_options))
