test('edge', executable('edge_test', 'overload_test.cc',
  dependencies: [edge, gtest], override_options: test_options))
