test('control',
  executable('control_test', 'control_test.cc', 'server_test.cc', 'subscribers_test.cc',
    dependencies: [test_main_dep, control_dep, top_dep, json, spdlog], override_options: test_options),
  protocol: 'gtest')
