pcap_needs = [analyze_dep, eal_dep, pipeline_dep, dependency('libpcap'), dependency('zlib')]
pcap_dep = declare_dependency(
  dependencies: pcap_needs,
  link_with: library('capture_files',
    'capture_file.cc', 'capture_port.cc', 'capture_writer.cc', 'recorded_frame.cc', 'recorded_peer.cc', 'replay.cc',
    dependencies: pcap_needs))
