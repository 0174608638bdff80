test('service',
  executable('service_test', 'encapsulation_test.cc', 'ending_test.cc', 'fragments_test.cc', 'health_test.cc',
             'inline_test.cc', 'overload_test.cc', 'pool_test.cc', 'proxy_test.cc', 'rig.cc',
             'terminate_test.cc', 'transparency_test.cc', 'trunk_test.cc', 'circuit_profile_test.cc',
             dependencies: [test_main_dep, emulated_dep], override_options: test_options),
  protocol: 'gtest', timeout: 300)
