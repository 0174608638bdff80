dpdk:
  hugepages: auto
  sleep_when_idle: true
  telemetry: true
control:
  socket: /run/aceline/control.sock
  metrics: "127.0.0.1:9464"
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
      rate: 50Mbit
      overhead: 0
      min_frame: 0
      framing: none
      burst: 4ms
      aqm: dualpi2
      signal: l4s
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
  - name: wan
    device: net_af_packet1,iface=wan0
    rx_descriptors: 1024
    tx_descriptors: 1024
    offload:
      tso: auto
      lro: auto
      checksum: auto
      software: true
    vlan: 0
    addresses: [198.18.1.1/24]
    gateway: [198.18.1.254]
    mtu: 1500
    egress:
      rate: unlimited
      overhead: 0
      min_frame: 0
      framing: none
      burst: 4ms
      aqm: fq-codel
      signal: ce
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
  access:
    feedback: accecn
    accecn_option: true
    ecn_plus_plus: true
    syn_ect: cache-failures
    sce: false
    sce_dscp: 3
    feedback_check: 0
    congestion: prague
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
    name: web
    client: access
    proxy: ["198.18.1.2:8080", "198.18.1.3:8080"]
    server: default
    balance: least-connections
    retries: 2
    attempt_timeout: 3s
    proxy_protocol: off
    accept: after-server
    health:
      interval: 2s
      timeout: 1s
      rise: 2
      fall: 3
  - listen: "[2001:db8::1]:80"
    name: web6
    client: access
    proxy: ["198.18.1.2:8080", "198.18.1.3:8080"]
    server: default
    balance: least-connections
    retries: 2
    attempt_timeout: 3s
    proxy_protocol: off
    accept: after-server
    health:
      interval: 2s
      timeout: 1s
      rise: 2
      fall: 3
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
