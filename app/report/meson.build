report_dep = declare_dependency(
  include_directories: includes,
  link_with: library('report', 'page.cc', 'plot.cc', 'sweep.cc', 'text.cc', include_directories: includes,
    dependencies: [fmt, json]))
