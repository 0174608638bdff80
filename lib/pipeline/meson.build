pipeline_uses = [aqm_dep, net_dep, offload_dep, service_dep, tcp_dep]
pipeline_dep = declare_dependency(
  dependencies: pipeline_uses,
  link_with: library('pipeline', 'bridge.cc', 'delivery.cc', 'fragment_input.cc', 'handover.cc', 'host_input.cc',
                     'inline_input.cc', 'output.cc', 'port_output.cc', 'shutdown.cc', 'snapshot.cc', 'trunk.cc',
                     'worker.cc',
                     dependencies: pipeline_uses))
