test('wire', executable('wire_test', 'proxy_header_test.cc', 'wire_test.cc',
  dependencies: [wire, gtest], override_options: test_options))
