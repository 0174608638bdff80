nic_uses = [emulated_dep, fmt, json]
nic_dep = declare_dependency(
  dependencies: nic_uses,
  link_with: library('nic', 'model.cc', 'probe.cc', 'probe_report.cc', dependencies: nic_uses))
