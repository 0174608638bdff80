runtime_dep = declare_dependency(
  dependencies: control_dep,
  link_with: library('runtime',
    'control_plane.cc', 'handlers.cc', 'state_file.cc', 'supervisor.cc', 'worker_threads.cc',
    'upgrade/handoff.cc', 'upgrade/predecessor.cc', 'upgrade/review.cc', 'upgrade/stand_in.cc',
    'upgrade/subscribers.cc', 'upgrade/totals.cc', 'upgrade/upgrader.cc',
    cpp_args: version_define,
    dependencies: [control_dep, json, spdlog, dependency('libsystemd')],
    implicit_include_directories: false, override_options: ['optimization=1']))
