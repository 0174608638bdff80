kernel_deps = [eal_dep, runtime_dep, spdlog]
kernel_dep = declare_dependency(
  dependencies: kernel_deps,
  link_with: library('kernel', 'cutter.cc', 'kernel_port.cc', 'receive_ring.cc', 'transmit.cc',
    dependencies: kernel_deps, implicit_include_directories: false))
