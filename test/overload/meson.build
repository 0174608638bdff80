test('overload',
  executable('overload_test', 'hostile_peer_test.cc', 'sharing_test.cc',
    dependencies: [test_main_dep, emulated_dep, load_dep],
    override_options: test_options),
  protocol: 'gtest')
