test('app', executable('app_test', 'app_test.cc',
  dependencies: [app, gtest], override_options: test_options, build_rpath: tls_rpath))
