test('drivers',
  executable('drivers_test', 'environment_test.cc', 'port_test.cc',
    dependencies: [test_main_dep, ethdev_dep], override_options: test_options),
  protocol: 'gtest')
