emulated_dep = declare_dependency(
  dependencies: [pipeline_dep, aqm_dep],
  link_with: library('emulated', 'buffers.cc', 'frame.cc', 'link.cc', 'medium.cc', 'middlebox.cc', 'network.cc',
    'nic.cc', 'node.cc',
    dependencies: [pipeline_dep, aqm_dep], implicit_include_directories: false))
