test('ecn',
  executable('ecn_test', 'accecn_2014_test.cc', 'codec_test.cc', 'host_cache_test.cc', 'parts_test.cc',
    dependencies: [test_main_dep, ecn_dep], override_options: test_options),
  protocol: 'gtest')
