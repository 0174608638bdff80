aceline = executable('aceline',
  'main.cc', 'analyze.cc', 'bench.cc', 'capture.cc', 'check.cc', 'drain.cc', 'flows.cc', 'ports.cc', 'probe.cc',
  'reload.cc', 'replay.cc', 'run.cc', 'sim.cc', 'stats.cc', 'top.cc',
  cpp_args: '-DACELINE_VERSION="@0@"'.format(meson.project_version()),
  dependencies: [dependency('CLI11'), json, spdlog, threads, pipeline_dep, config_dep, control_dep, analyze_dep,
                 report_dep, eal_dep, ethdev_dep, pcap_dep, emulated_dep, nic_dep, sim_dep, bench_dep],
  install: true)
