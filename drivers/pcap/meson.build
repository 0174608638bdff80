pcap_uses = [packet_dep, fmt, dependency('libpcap'), dependency('zlib')]
pcap_dep = declare_dependency(
  dependencies: pcap_uses,
  link_with: library('capture_files', 'capture_file.cc', 'capture_reader.cc', 'capture_writer.cc',
    dependencies: pcap_uses))
