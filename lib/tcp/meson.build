tcp_dep = declare_dependency(
  dependencies: [cc_dep, ecn_dep, packet_dep],
  link_with: library('tcp',
    'acknowledgment.cc', 'connection.cc', 'cookies.cc', 'flight.cc',  'handshake.cc', 'input.cc',
    'loss_recovery.cc', 'pacer.cc', 'reassembly.cc', 'receive_data.cc', 'scoreboard.cc', 'send_queue.cc',
    'stack.cc', 'time_wait.cc', 'timers.cc', 'transmit.cc',
    dependencies: [cc_dep, ecn_dep, packet_dep]))
