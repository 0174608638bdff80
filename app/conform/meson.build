rule_text = ''
foreach name : ['common', 'handshake', 'counters', 'option', 'ecn-plus-plus', 'sce', 'path']
  rule_text += import('fs').read('rules' / name + '.rules')
endforeach
conform_uses = [pipeline_dep, report_dep, fmt, json]
conform_dep = declare_dependency(
  dependencies: conform_uses,
  link_with: library('conform', 'agenda.cc', 'checks.cc', 'endpoint.cc', 'findings.cc', 'parse_step.cc', 'rule.cc',
    'segment.cc', 'station.cc', 'tester.cc', 'trial.cc',
    configure_file(input: 'rule_text.cc.in', output: 'rule_text.cc', configuration: {'RULES': rule_text}),
    dependencies: conform_uses, implicit_include_directories: false))
