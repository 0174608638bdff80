rapidcheck = meson.get_compiler('cpp').find_library('rapidcheck')

test('paths',
  executable('paths_test', 'counting_test.cc', 'field_test.cc', 'property_test.cc', 'soak_test.cc',
    'window_test.cc',
    dependencies: [test_main_dep, sim_dep, rapidcheck], override_options: test_options),
  protocol: 'gtest',
  timeout: 120)
