# With this folder on the include path, our time.h and error.h would hide the system's.
base_dep = declare_dependency(
  include_directories: includes,
  link_with: library('base', 'archive.cc', 'block_pool.cc', 'columns.cc', 'secret.cc', 'timer_wheel.cc',
    include_directories: includes, implicit_include_directories: false, dependencies: sodium))
