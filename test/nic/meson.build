test('nic',
  executable('nic_test', 'feedback_test.cc', 'probe_test.cc',
    dependencies: [test_main_dep, probe_dep, load_dep], override_options: test_options),
  protocol: 'gtest', timeout: 300)

offload_benchmark = executable('offload_benchmark', 'offload_benchmark.cc', dependencies: [eal_dep, probe_dep, load_dep])
test('offload_benchmark', offload_benchmark, args: '--quick', timeout: 300)
