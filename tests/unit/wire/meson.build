test('wire', executable('wire_test', 'wire_test.cc',
  dependencies: [wire, gtest], override_options: test_options))
