pcap_uses = [wire_dep, fmt, dependency('zlib'), dependency('libzstd'), dependency('liblz4')]
pcap_dep = declare_dependency(
  dependencies: pcap_uses,
  link_with: library('capture_files', 'capture_file.cc', 'capture_reader.cc', 'decompressor.cc',
    dependencies: pcap_uses))
