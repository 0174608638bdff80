ethdev_deps = [eal_dep, runtime_dep, spdlog, threads, meson.get_compiler('cpp').find_library('rte_net_bond')]
ethdev_dep = declare_dependency(
  dependencies: ethdev_deps,
  link_with: library('ethdev',
    'bond.cc', 'ethdev_port.cc', 'hardware.cc', 'inventory.cc', 'kernel_link.cc',
    'offload_plan.cc', 'packet_socket.cc', 'profiles.cc',
    'queue.cc', 'unmap_guard.cc',
    dependencies: ethdev_deps, implicit_include_directories: false))
