test('base',
  executable('base_test', 'base_test.cc', dependencies: [test_main_dep, base_dep], override_options: test_options),
  protocol: 'gtest')
