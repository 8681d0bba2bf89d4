test('negotiation', executable('negotiation_test',
  'admission_test.cc', 'first_flight_test.cc', 'versions_test.cc',
  dependencies: [negotiation, gtest], override_options: test_options))
