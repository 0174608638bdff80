load_dep = declare_dependency(
  dependencies: pipeline_dep,
  link_with: library('load', 'generator.cc', 'results.cc', 'session.cc', dependencies: pipeline_dep))
