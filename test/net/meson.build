test('net',
  executable('net_test', 'net_test.cc', dependencies: [test_main_dep, net_dep, emulated_dep],
             override_options: test_options),
  protocol: 'gtest')
