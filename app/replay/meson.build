replay_uses = [analyze_dep, capture_dep, eal_dep, pcap_dep, pipeline_dep]
replay_dep = declare_dependency(
  dependencies: replay_uses,
  link_with: library('replay', 'capture_port.cc', 'recorded_frame.cc', 'recorded_peer.cc', 'replay.cc',
    dependencies: replay_uses))
