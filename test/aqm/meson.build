test('aqm',
  executable('aqm_test', 'ack_filter_test.cc', 'circuits_test.cc', 'discipline_test.cc', 'report_test.cc', 'shaper_test.cc',
    dependencies: [test_main_dep, aqm_dep, report_dep, threads], override_options: test_options),
  protocol: 'gtest')

benchmark('fq-codel',
  executable('fq_codel_benchmark', 'fq_codel_benchmark.cc', dependencies: [dependency('benchmark'), aqm_dep, eal_dep]))
benchmark('circuits',
  executable('circuits_benchmark', 'circuits_benchmark.cc', dependencies: [dependency('benchmark'), aqm_dep, eal_dep]))
