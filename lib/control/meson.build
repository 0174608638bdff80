control_uses = [capture_dep, config_dep, pipeline_dep, threads]
control_dep = declare_dependency(
  dependencies: control_uses,
  link_with: library('control',
    'capture.cc', 'client.cc', 'flow_log.cc', 'flows.cc', 'logging.cc', 'mailbox.cc', 'metrics.cc', 'request.cc',
    'server.cc', 'socket.cc', 'statistics.cc', 'subscriber_lists.cc', 'subscriber_view.cc', 'telemetry.cc',
    'worker_set.cc',
    cpp_args: version_define,
    dependencies: [control_uses, json, spdlog, dependency('libpcap'), dependency('prometheus-cpp-core')],
    # Little of it runs on a worker, and it compiles much faster.
    override_options: ['optimization=1']))
