top_dep = declare_dependency(
  dependencies: report_dep,
  link_with: library('top', 'screen.cc', 'view.cc', dependencies: [report_dep, fmt, json, dependency('ncurses')],
    override_options: ['optimization=1']))
