dpdk:
  workers: [1, 1]
  hugepages: off
  sleep_when_idle: false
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
      lro: off
      checksum: auto
      software: true
    vlan: 0
    addresses: [198.18.0.1/24, "2001:db8::1/64"]
    mtu: 1500
    egress:
      rate: 50Mbit
      overhead: -4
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
      sce_dscp: ignored
      sce_boundary: false
      flows: 16384
      limit: 10240
      buffer: 250ms
      ack_filter: false
      subscriber_match: destination
  - name: wan
    device: "0000:3b:00.1"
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
    vlans:
      - id: 7
        addresses: [198.18.7.1/24]
    mtu: 1500
    egress:
      rate: 1Gbit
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
      subscribers:
        - prefix: 198.19.0.0/16
          rate: 10Mbit
          each: 24
      subscriber_match: destination
routes:
  - to: 198.19.0.0/16
    via: 198.18.7.9
neighbours:
  - address: 198.18.1.2
    mac: "02:00:00:00:00:02"
announce_addresses: true
profiles:
  access:
    feedback: accecn
    accecn_option: true
    ecn_plus_plus: true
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
      idle: 5min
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
    proxy: ["198.18.1.2:8080"]
    server: default
    balance: round-robin
    retries: 2
    attempt_timeout: 3s
    proxy_protocol: off
    accept: early
    health:
      interval: 2s
      timeout: 1s
      rise: 2
      fall: 3
  - listen: "[::]:9"
    name: ..-9
    client: default
    terminate: discard
inline:
  between: [wan, lan]
  profiles:
    lan: access
    wan: default
  intercept:
    - ports: [80, 8000-8099]
      from: lan
  state_file: /run/aceline/control.sock.flows
  propagate_link: true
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
