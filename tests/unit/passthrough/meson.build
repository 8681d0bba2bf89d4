test('passthrough', executable('passthrough_test', 'passthrough_test.cc',
  dependencies: [edge, gtest], override_options: test_options), timeout: 120)
