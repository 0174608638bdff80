config_uses = [wire_dep, cc_dep, aqm_dep]
config_dep = declare_dependency(
  dependencies: config_uses,
  link_with: library('config',
    'mistakes.cc', 'outline.cc', 'reader.cc', 'text.cc', 'tree.cc', 'units.cc', 'values.cc',
    'appliance.cc', 'egress.cc', 'inline.cc', 'network.cc', 'pools.cc', 'profiles.cc', 'review.cc',
    'services.cc',
    dependencies: [config_uses, fmt, json, yaml_cpp],
    # It runs once, and compiles in half the time.
    override_options: ['optimization=1']))
