replay_uses = [analyze_dep, capture_dep, config_dep, eal_dep, json, pcap_dep, pipeline_dep]
replay_dep = declare_dependency(
  dependencies: replay_uses,
  link_with: library('replay', 'capture_port.cc', 'expectation.cc', 'recorded_frame.cc', 'recorded_peer.cc',
    'replay.cc', dependencies: replay_uses))
