test('engine', executable('engine_test', 'budget_test.cc',
  'connection_test.cc', 'libraries_test.cc', 'parts_test.cc',
  dependencies: [http, gtest], override_options: test_options))
