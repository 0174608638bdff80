test('runtime',
  executable('runtime_test', 'runtime_test.cc', dependencies: [test_main_dep, runtime_dep],
    override_options: test_options),
  protocol: 'gtest')

test('layers', find_program('layers_test.py'), args: check_layers.full_path())
