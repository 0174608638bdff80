test('analyze',
  executable('analyze_test', 'input_test.cc', 'rules_test.cc', 'faults_test.cc', 'damage_test.cc',
    dependencies: [test_main_dep, analyze_dep, emulated_dep, load_dep, fmt], override_options: test_options),
  protocol: 'gtest')
