test('subscribers',
  executable('subscribers_test', 'index_test.cc', 'traffic_test.cc',
    dependencies: [test_main_dep, emulated_dep, load_dep, fmt], override_options: test_options),
  protocol: 'gtest', timeout: 600)
