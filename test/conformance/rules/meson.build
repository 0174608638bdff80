test('conformance_rules',
  executable('rules_test', 'defects.cc', 'rig.cc', 'rules_test.cc', 'tester_test.cc',
    dependencies: [test_main_dep, conform_dep, emulated_dep, load_dep], override_options: test_options,
    implicit_include_directories: false),
  protocol: 'gtest', timeout: 180)
