test('upgrade',
  executable('upgrade_test', 'archive_test.cc', 'flows_test.cc', 'format_test.cc', '../service/rig.cc',
    cpp_args: '-DACELINE_SNAPSHOTS="@0@"'.format(meson.current_source_dir()),
    dependencies: [test_main_dep, emulated_dep], override_options: test_options),
  protocol: 'gtest')

test('stored fields', find_program('fields_test.py'), args: meson.project_source_root())
