conformance_test = executable('conformance_test',
  'ace_test.cc', 'classic_test.cc', 'ecn_plus_plus_test.cc', 'linux_test.cc', 'negotiation_test.cc',
  'option_test.cc',
  dependencies: script_dep, override_options: test_options)
test('conformance', conformance_test, protocol: 'gtest')
test('conformance_table', find_program('check_table.py'))
test('conformance_breaks', find_program('break_rules.py'), args: '--check')
subdir('rules')
