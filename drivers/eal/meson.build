eal_deps = [base_dep, dpdk, fmt]
eal_dep = declare_dependency(
  dependencies: eal_deps,
  link_with: library('eal', 'cpus.cc', 'device_string.cc', 'environment.cc', 'large_pages.cc', 'memory_only.cc',
    'sysfs.cc',
    dependencies: [eal_deps, spdlog], implicit_include_directories: false))
