# main() for every test program. It starts EAL, so tests can make pools.
test_main_dep = declare_dependency(
  dependencies: [gtest, eal_dep],
  link_with: library('test_main', 'main.cc', dependencies: [gtest, eal_dep], override_options: test_options))
