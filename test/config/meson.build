test('config',
  executable('config_test', 'appliance_test.cc', 'reader_test.cc', 'subscribers_test.cc',
    dependencies: [gtest, dependency('gtest_main'), config_dep, fmt], override_options: test_options),
  protocol: 'gtest')
