# Each is a class in the header of its name. controller.h says how to write one. The first two stay first.
controls = ['cubic', 'automatic', 'bbr', 'reno', 'dctcp', 'prague']

configure_file(input: '../registered.h.in', output: 'registered.h', configuration: {
  'LAYER': 'cc', 'NAMES': ', '.join(controls),
  'INCLUDES': '#include "cc/' + '.h"\n#include "cc/'.join(controls) + '.h"'})

cc_dep = declare_dependency(
  dependencies: base_dep,
  link_with: library('cc', 'automatic.cc', 'bbr.cc', 'bbr_probe.cc', 'controller.cc', 'hystart.cc', 'settings.cc', dependencies: base_dep))
