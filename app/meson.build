# The tools, after the two libraries that they share.
foreach tool : ['load', 'report', 'analyze', 'replay', 'probe', 'sim', 'bench']
  subdir(tool)
endforeach

aceline = executable('aceline',
  'main.cc', 'analyze.cc', 'bench.cc', 'capture.cc', 'check.cc', 'drain.cc', 'flows.cc', 'ports.cc', 'probe.cc',
  'reload.cc', 'replay.cc', 'run.cc', 'sim.cc', 'stats.cc', 'top.cc',
  cpp_args: '-DACELINE_VERSION="@0@"'.format(meson.project_version()),
  dependencies: [dependency('CLI11'), json, spdlog, threads, pipeline_dep, config_dep, control_dep, analyze_dep,
                 report_dep, eal_dep, ethdev_dep, replay_dep, probe_dep, sim_dep, bench_dep],
  install: true)
