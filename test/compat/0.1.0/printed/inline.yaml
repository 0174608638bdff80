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
inline:
  between: [lan, wan]
  profiles:
    lan: access
    wan: default
  intercept:
    - ports: [80, 443]
      from: lan
  exclude:
    - servers: [198.19.0.0/24]
  state_file: /var/lib/aceline/split-flows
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
