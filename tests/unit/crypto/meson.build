test('crypto', executable('crypto_test', 'crypto_test.cc',
  dependencies: [crypto, gtest], override_options: test_options))
