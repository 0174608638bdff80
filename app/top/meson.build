top_dep = declare_dependency(
  dependencies: report_dep,
  link_with: library('top', 'screen.cc', 'tree_view.cc', 'view.cc',
    dependencies: [base_dep, report_dep, fmt, json, dependency('ncursesw')],
    override_options: ['optimization=1']))
