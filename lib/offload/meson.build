offload_dep = declare_dependency(
  dependencies: [tcp_dep],
  link_with: library('offload', 'joiner.cc', 'restore.cc', 'segmenter.cc', dependencies: [tcp_dep]))
