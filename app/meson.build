aceline = executable('aceline',
  'main.cc', 'analyze.cc', 'bench.cc', 'capture.cc', 'check.cc', 'conform.cc', 'drain.cc', 'flows.cc', 'ports.cc',
  'probe.cc', 'reload.cc', 'replay.cc', 'run.cc', 'sim.cc', 'stats.cc', 'subscribers.cc', 'top.cc', 'upgrade.cc',
  cpp_args: version_define,
  dependencies: [dependency('CLI11'), json, spdlog, threads, pipeline_dep, config_dep, runtime_dep, analyze_dep,
                 report_dep, eal_dep, ethdev_dep, replay_dep, probe_dep, sim_dep, bench_dep, conform_dep, top_dep],
  link_depends: layers_checked,
  install: true)
