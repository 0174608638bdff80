test('drivers',
  executable('drivers_test', 'environment_test.cc', 'port_test.cc',
    dependencies: [test_main_dep, ethdev_dep], override_options: test_options),
  protocol: 'gtest')

# A program of its own, since it replaces ethdev's calls.
test('stand_in',
  executable('stand_in_test',
    'stand_in/card.cc', 'stand_in/ethdev_calls.cc', 'stand_in/families.cc', 'stand_in/stand_in_test.cc',
    dependencies: [test_main_dep, ethdev_dep, emulated_dep, load_dep], override_options: test_options),
  protocol: 'gtest')
