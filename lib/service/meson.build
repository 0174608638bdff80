service_dep = declare_dependency(
  dependencies: [tcp_dep, net_dep],
  link_with: library('service',
    'admission.cc', 'flow.cc', 'health.cc', 'health_reply.cc', 'host.cc',
    'http_request.cc', 'idle_flows.cc', 'inline_mode.cc',
    'intercept.cc', 'listener.cc', 'next_hops.cc', 'orphans.cc', 'pattern.cc', 'proxy.cc', 'proxy_header.cc',
    'relay.cc', 'server_board.cc', 'server_pool.cc', 'snapshot.cc', 'split_flow.cc',
    'split_record.cc', 'terminate.cc',
    dependencies: [tcp_dep, net_dep, fmt]))
