bonding = meson.get_compiler('cpp').find_library('rte_net_bond', required: get_option('bonding'))
ethdev_deps = [eal_dep, kernel_dep, runtime_dep, spdlog, threads, bonding]
ethdev_dep = declare_dependency(
  dependencies: ethdev_deps,
  link_with: library('ethdev',
    'bond.cc', 'ethdev_port.cc', 'filters.cc', 'hardware.cc', 'host_review.cc', 'inventory.cc',
    'kernel_link.cc', 'offload_plan.cc', 'packet_ring.cc', 'packet_socket.cc', 'port_watch.cc', 'profiles.cc',
    'queue.cc', 'unmap_guard.cc',
    cpp_args: bonding.found() ? [] : ['-DACELINE_WITHOUT_BONDING'],
    dependencies: ethdev_deps, implicit_include_directories: false))
