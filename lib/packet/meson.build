packet_dep = declare_dependency(
  dependencies: [wire_dep, dpdk],
  link_with: library('packet', 'poisoning.cc', 'pool.cc', 'release_batch.cc', dependencies: [wire_dep, dpdk]))
