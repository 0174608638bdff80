test('cc',
  executable('cc_test', 'cc_test.cc', dependencies: [test_main_dep, cc_dep], override_options: test_options),
  protocol: 'gtest')
