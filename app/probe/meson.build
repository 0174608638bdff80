probe_uses = [emulated_dep, load_dep, fmt, json]
probe_dep = declare_dependency(
  dependencies: probe_uses,
  link_with: library('probe', 'probe.cc', 'probe_report.cc', 'transfer.cc', dependencies: probe_uses))
