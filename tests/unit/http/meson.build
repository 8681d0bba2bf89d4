test('http', executable('http_test', 'h3_client_test.cc', 'h3_parts_test.cc', 'h3_session_test.cc',
  dependencies: [http, gtest], override_options: test_options, build_rpath: tls_rpath))
