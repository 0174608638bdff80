tcp_dep = declare_dependency(
  dependencies: [cc_dep, ecn_dep, packet_dep],
  link_with: library('tcp',
    'accounts.cc', 'buffer_budget.cc', 'connection.cc', 'environment.cc', 'input.cc', 'liveness.cc',
    'snapshot.cc', 'splice.cc', 'stack.cc', 'timers.cc',
    'transmit.cc',
    'open/connect.cc', 'open/cookies.cc', 'open/handshake.cc', 'open/time_wait.cc',
    'receive/reassembly.cc', 'receive/receiver.cc', 'receive/window_tuner.cc',
    'recovery/recovery.cc', 'recovery/scoreboard.cc',
    'send/acknowledgment.cc', 'send/congestion.cc', 'send/flight.cc', 'send/pacer.cc', 'send/rate_sampler.cc',
    'send/repair.cc', 'send/send_queue.cc', 'send/sender.cc',
    dependencies: [cc_dep, ecn_dep, packet_dep]))
