test('tcp',
  executable('tcp_test', 'lifecycle_test.cc', 'parts_test.cc', 'structures_test.cc', 'transfer_test.cc',
    dependencies: script_dep, override_options: test_options),
  protocol: 'gtest')
