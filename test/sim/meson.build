test('sim',
  executable('sim_test', 'link_test.cc', 'load_test.cc', 'medium_test.cc', 'scenario_test.cc', 'subscribers_test.cc',
    dependencies: [test_main_dep, sim_dep], override_options: test_options, implicit_include_directories: false),
  protocol: 'gtest')
