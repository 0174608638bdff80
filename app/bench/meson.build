bench_deps = [ethdev_dep, load_dep, config_dep, report_dep, fmt, json,
              meson.get_compiler('cpp').find_library('rte_net_ring')]
bench_dep = declare_dependency(
  dependencies: bench_deps,
  link_with: library('bench', 'core.cc', 'findings.cc', 'html.cc', 'ledger.cc', 'meter.cc', 'options.cc', 'print.cc',
    'rig.cc', 'ring_cable.cc', 'run.cc', 'series.cc', 'settings.cc', 'test_bed.cc', 'traffic_task.cc', 'verdict.cc',
    dependencies: bench_deps))
