control_uses = [config_dep, pipeline_dep, threads]
control_dep = declare_dependency(
  dependencies: control_uses,
  link_with: library('control',
    'answers.cc', 'capture.cc', 'client.cc', 'crew.cc', 'display.cc', 'flow_log.cc', 'flows.cc', 'logging.cc',
    'mailbox.cc', 'metrics.cc', 'pcapng.cc', 'plane.cc', 'request.cc', 'screen.cc', 'server.cc', 'snapshot.cc',
    'socket.cc', 'supervisor.cc', 'telemetry.cc', 'views.cc',
    cpp_args: '-DACELINE_VERSION="@0@"'.format(meson.project_version()),
    dependencies: [control_uses, json, spdlog, dependency('libpcap'), dependency('libsystemd'),
                   dependency('ncurses'), dependency('prometheus-cpp-core')],
    # Little of it runs on a worker, and it compiles much faster.
    override_options: ['optimization=1']))
