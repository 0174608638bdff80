test('bench',
  executable('bench_test', 'verdict_test.cc', dependencies: [test_main_dep, bench_dep, emulated_dep],
    override_options: test_options, implicit_include_directories: false),
  protocol: 'gtest')
