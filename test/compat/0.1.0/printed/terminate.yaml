dpdk:
  hugepages: auto
  sleep_when_idle: true
  telemetry: true
control:
  socket: /run/aceline/control.sock
  flow_log: ""
  log_level: info
ports:
  - name: lan
    device: net_af_packet0,iface=lan0
    rx_descriptors: 1024
    tx_descriptors: 1024
    offload:
      tso: auto
      lro: auto
      checksum: auto
      software: true
    vlan: 0
    addresses: [198.18.0.1/24, "2001:db8::1/64"]
    mtu: 1500
    egress:
      rate: 100Mbit
      overhead: 0
      min_frame: 0
      framing: none
      burst: 4ms
      aqm: fq-codel
      signal: sce
      ecn: true
      interval: 100ms
      l4s_threshold: 1ms
      sce:
        shape: ramp
        crossover_window: 64
      sce_dscp: required
      sce_boundary: false
      flows: 16384
      limit: 10240
      buffer: 250ms
      ack_filter: false
      subscriber_match: destination
announce_addresses: true
profiles:
  sce:
    feedback: accecn
    accecn_option: true
    ecn_plus_plus: false
    syn_ect: cache-failures
    sce: true
    sce_dscp: 3
    feedback_check: 0
    congestion: cubic
    abe: false
    hystart: true
    initial_window: 10
    pacing: true
    sack: true
    timestamps: true
    initial_receive_window: 64KiB
    max_buffer: 64MiB
    max_out_of_order: 32768
    timeouts:
      connect: 15s
      idle: 0s
      half_closed: 1min
      keepalive: 1min
      keepalive_interval: 10s
      keepalive_probes: 6
      unresponsive: 2min
      min_rto: 200ms
  classic:
    feedback: classic
    accecn_option: true
    ecn_plus_plus: false
    syn_ect: cache-failures
    sce: false
    sce_dscp: 3
    feedback_check: 0
    congestion: cubic
    abe: false
    hystart: true
    initial_window: 10
    pacing: true
    sack: true
    timestamps: true
    initial_receive_window: 64KiB
    max_buffer: 64MiB
    max_out_of_order: 32768
    timeouts:
      connect: 15s
      idle: 0s
      half_closed: 1min
      keepalive: 1min
      keepalive_interval: 10s
      keepalive_probes: 6
      unresponsive: 2min
      min_rto: 200ms
services:
  - listen: "198.18.0.1:80"
    name: http
    client: default
    terminate: http
  - listen: "[2001:db8::1]:80"
    name: http6
    client: default
    terminate: http
  - listen: "198.18.0.1:81"
    name: http-sce
    client: sce
    terminate: http
  - listen: "198.18.0.1:82"
    name: http-classic
    client: classic
    terminate: http
  - listen: "198.18.0.1:7"
    name: echo
    client: default
    terminate: echo
  - listen: "198.18.0.1:9"
    name: discard
    client: default
    terminate: discard
  - listen: "198.18.0.1:19"
    name: source
    client: default
    terminate: source
limits:
  flows: 65536
  half_open: 4096
  time_wait: 65536
  buffers: 49152
  resets_per_second: 10000
  challenge_acks_per_second: 10
  syn_cookies: under-load
  neighbours: 4096
  icmp_per_second: 10000
