analyze_dep = declare_dependency(
  dependencies: [pcap_dep, ecn_dep],
  link_with: library('analyze',
    'accecn_audit.cc', 'analyzer.cc', 'classic_audit.cc', 'connection.cc', 'copies.cc', 'encapsulation.cc',
    'half_connection.cc', 'handshake_audit.cc', 'html_output.cc', 'json_output.cc',
    'option_audit.cc', 'segment.cc', 'stream.cc', 'table_output.cc', 'tunnel_audit.cc', 'waiting_syns.cc',
    dependencies: [pcap_dep, ecn_dep, report_dep, fmt, json]))
