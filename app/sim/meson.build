sim_deps = [emulated_dep, load_dep, config_dep, report_dep, fmt, json]
sim_dep = declare_dependency(
  dependencies: sim_deps,
  link_with: library('sim', 'html.cc', 'json.cc', 'outcome.cc', 'queue_meter.cc', 'read_link.cc', 'read_trace.cc',
    'running_flood.cc', 'running_flow.cc', 'scenario.cc', 'simulation.cc', 'sweep.cc', 'text.cc', 'topology.cc',
    'access_tree.cc', 'read_subscribers.cc', 'subscriber_meter.cc', dependencies: sim_deps))
