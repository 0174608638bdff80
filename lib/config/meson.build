libcsv = meson.get_compiler('cpp').find_library('csv', has_headers: 'csv.h')
config_uses = [wire_dep, cc_dep, aqm_dep, subscribers_dep]
config_dep = declare_dependency(
  dependencies: config_uses,
  link_with: library('config',
    'mistakes.cc', 'outline.cc', 'reader.cc', 'text.cc', 'tree.cc', 'units.cc', 'values.cc',
    'appliance.cc', 'egress.cc', 'inline.cc', 'network.cc', 'pools.cc', 'profiles.cc', 'review.cc',
    'services.cc', 'subscriber_match.cc',
    'subscribers/circuits_csv.cc', 'subscribers/csv_table.cc', 'subscribers/line_reader.cc',
    'subscribers/megabits.cc', 'subscribers/network_builder.cc', 'subscribers/queue_choices.cc',
    'subscribers/section.cc', 'subscribers/topology_json.cc',
    dependencies: [config_uses, fmt, json, libcsv, yaml_cpp],
    # It runs once, and compiles in half the time.
    override_options: ['optimization=1']))
