wire_dep = declare_dependency(
  dependencies: base_dep,
  link_with: library('wire', 'address.cc', 'checksum.cc', 'ip.cc', 'shim.cc', 'tcp.cc', dependencies: base_dep))
