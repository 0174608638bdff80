dpdk:
  hugepages: auto
  sleep_when_idle: false
  telemetry: true
control:
  socket: /run/aceline/control.sock
  flow_log: ""
  log_level: info
ports:
  - name: lan
    device: net_null0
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
  - name: wan
    device: net_null1
    rx_descriptors: 1024
    tx_descriptors: 1024
    offload:
      tso: auto
      lro: auto
      checksum: auto
      software: true
    vlan: 0
    addresses: [198.18.1.1/24]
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
services:
  - listen: "198.18.0.1:80"
    name: web
    client: default
    proxy: ["198.18.1.2:8080"]
    server: default
    balance: round-robin
    retries: 2
    attempt_timeout: 3s
    proxy_protocol: off
    accept: after-server
  - listen: "[2001:db8::1]:7"
    name: echo
    client: default
    terminate: echo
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
