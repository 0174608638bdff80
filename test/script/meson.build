script_dep = declare_dependency(
  dependencies: [test_main_dep, tcp_dep],
  link_with: library('script', 'segment.cc', 'session.cc', dependencies: [gtest, tcp_dep],
                     override_options: test_options))
