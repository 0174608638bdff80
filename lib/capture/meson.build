capture_dep = declare_dependency(
  dependencies: wire_dep,
  link_with: library('capture', 'writer.cc', cpp_args: version_define, dependencies: wire_dep))
