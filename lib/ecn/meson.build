ecn_dep = declare_dependency(
  dependencies: wire_dep,
  link_with: library('ecn',
    'accecn_2014.cc', 'accecn_receiver.cc', 'accecn_sender.cc', 'classic.cc', 'decoder.cc', 'encoder.cc',
    'feedback.cc', 'host_cache.cc', 'loss_suspicion.cc', 'negotiation.cc', 'option_path.cc', 'path_state.cc',
    'path_tests.cc', 'wrap_estimator.cc',
    dependencies: wire_dep))
