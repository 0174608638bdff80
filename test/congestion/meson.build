test('congestion',
  executable('congestion_test', 'auto_test.cc', 'prague_test.cc', 'recovery_test.cc',
    dependencies: [test_main_dep, sim_dep, dependency('gmock')], override_options: test_options),
  protocol: 'gtest', suite: 'figures', timeout: 600)
