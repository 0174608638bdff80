test('wire',
  executable('wire_test', 'wire_test.cc', dependencies: [test_main_dep, wire_dep], override_options: test_options),
  protocol: 'gtest')
