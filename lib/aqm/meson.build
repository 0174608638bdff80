# Each is a class in the header of its name in disciplines/; the first is the default.
disciplines = ['fq_codel', 'fifo', 'step', 'codel', 'pie', 'red', 'two_queue', 'dualpi2']

configure_file(input: '../registered.h.in', output: 'registered.h', configuration: {
  'LAYER': 'aqm', 'NAMES': ', '.join(disciplines),
  'INCLUDES': '#include "aqm/disciplines/' + '.h"\n#include "aqm/disciplines/'.join(disciplines) + '.h"'})

aqm_dep = declare_dependency(
  dependencies: subscribers_dep,
  link_with: library('aqm',
    'ack_filter.cc', 'delay_histogram.cc', 'discipline.cc', 'egress.cc', 'registry.cc', 'report.cc', 'settings.cc',
    'shared_budget.cc', 'circuits/lane.cc', 'circuits/lane_table.cc', 'circuits/scheduler.cc', 'circuits/turns.cc',
    dependencies: [subscribers_dep, fmt]))
