# Each target is a libFuzzer entry point. scripts/fuzz links them with libFuzzer; the tests link them with
# replay.cc, which runs the corpus and seeded variations of it.
fuzz_targets = {
  'capture': [replay_dep],
  'coalescer': [emulated_dep],
  'configuration': [config_dep],
  'control_protocol': [control_dep],
  'frames': [emulated_dep],
  'segments': [emulated_dep],
  'subscriber_files': [config_dep],
}

if get_option('fuzz')
  fuzz_main = declare_dependency(link_args: '-fsanitize=fuzzer')
else
  fuzz_main = declare_dependency(
    link_with: library('fuzz_replay', 'replay.cc', include_directories: includes, override_options: test_options))
endif

foreach name, uses : fuzz_targets
  target = executable('fuzz_' + name, name + '.cc', dependencies: [fuzz_main, eal_dep, uses],
    override_options: get_option('fuzz') ? [] : test_options)
  test('fuzz_' + name, target, args: meson.current_source_dir() / 'corpus' / name)
endforeach
