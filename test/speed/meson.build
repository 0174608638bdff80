proxy_rig = declare_dependency(
  dependencies: [bench_dep, emulated_dep],
  link_with: library('proxy_rig', 'proxy_rig.cc', dependencies: [bench_dep, emulated_dep]))

test('speed',
  executable('speed_test', 'bulk_path_test.cc', dependencies: [test_main_dep, proxy_rig], override_options: test_options),
  protocol: 'gtest')

benchmark('proxy',
  executable('proxy_benchmark', 'proxy_benchmark.cc', 'structures_benchmark.cc',
    dependencies: [proxy_rig, eal_dep, dependency('benchmark')]),
  timeout: 600)

benchmark('circuits', executable('circuits_benchmark', 'circuits_benchmark.cc', dependencies: [config_dep, fmt]),
  timeout: 600)
