# For scripts/check-threads.
executable('aceline-run', 'main.cc', '../../app/run.cc', dependencies: [runtime_dep, ethdev_dep, spdlog],
  build_by_default: false)
