subscribers_dep = declare_dependency(
  dependencies: packet_dep,
  link_with: library('subscribers',
    'directory.cc', 'follower.cc', 'prefix_index.cc', 'store.cc', 'tcp_monitor.cc', 'usage.cc',
    dependencies: packet_dep))
