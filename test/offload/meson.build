test('offload',
  executable('offload_test', 'coalescer_test.cc', 'transmit_test.cc',
    dependencies: [test_main_dep, offload_dep, emulated_dep], override_options: test_options),
  protocol: 'gtest')
