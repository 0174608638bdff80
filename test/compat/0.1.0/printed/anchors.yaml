dpdk:
  hugepages: auto
  sleep_when_idle: false
  telemetry: true
control:
  socket: /run/aceline/control.sock
  flow_log: ""
  log_level: info
ports:
  - name: port0
    device: net_a
    rx_descriptors: 1024
    tx_descriptors: 1024
    offload:
      tso: auto
      lro: auto
      checksum: auto
      software: true
    vlan: 0
    mtu: 9000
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
  - name: port1
    bond: [net_b]
    rx_descriptors: 1024
    tx_descriptors: 1024
    offload:
      tso: auto
      lro: auto
      checksum: auto
      software: true
    vlan: 0
    mtu: 9000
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
inline:
  between: [port0, port1]
  profiles:
    port0: default
    port1: default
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
