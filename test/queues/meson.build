queue_targets = library('queue_targets', 'targets.cc', dependencies: sim_dep, override_options: test_options,
  cpp_args: '-DSCENARIO_FOLDER="@0@"'.format(meson.project_source_root() / 'config/scenarios'))

test('queues',
  executable('queues_test', 'queues_test.cc', link_with: queue_targets, dependencies: [test_main_dep, sim_dep],
    override_options: test_options),
  protocol: 'gtest', suite: 'figures', timeout: 600)

executable('sweep', 'sweep.cc', link_with: queue_targets, dependencies: [sim_dep, eal_dep],
  override_options: test_options)
