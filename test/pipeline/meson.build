test('pipeline',
  executable('pipeline_test', 'frames_test.cc', 'overload_test.cc', 'steering_test.cc',
    dependencies: [test_main_dep, emulated_dep, load_dep], override_options: test_options),
  protocol: 'gtest', timeout: 300)
