name: every key
description: Every key of a scenario that release 0.1.0 reads.
seed: 3
duration: 1s
warm_up: 100ms
sample_interval: 100ms
poll_interval: 20us
family: ipv6
profiles:
  l4s: {congestion: prague}
appliance:
  role: inline
  workers: 2
  client: l4s
  server: default
  lan: {egress: {rate: 20Mbit, aqm: dualpi2}}
  wan: {egress: {rate: 20Mbit}}
  limits: {flows: 1000}
access:
  port_mtu: 1500
  outage: false
  mtu: 1500
  icmp: true
  delay: 2ms
  jitter: 100us
  middlebox: {set_ecn: keep, zero_ace: false, accecn_option: keep, syn_with_ae: keep, drop_ae: false,
              drop_ect_syn: false, drop_ect_control: false}
  down: {loss: 0.1%, loss_burst: 2, mark: {every: 50, burst: 2, with: ce, data_only: false}}
  up: {ack_loss: 1%, ack_thinning: 2, ack_hold: 1ms, mark: {probability: 1%, with: ect1}}
core:
  rate: 100Mbit
  queue: {aqm: fifo, buffer: 100ms}
  delay: 5ms
  duplicate: 0.1%
  reorder: 0.1%
  reorder_delay: 1ms
flows:
  - {name: video, kind: download, bytes: endless, client: l4s, server: default, start: 10ms, stop: 900ms}
  - {kind: upload, bytes: 20KB, connections: 2, total: 6, per_second: 20, extra_rtt: 5ms}
  - {kind: both, bytes: 20KB, split: false}
  - {kind: exchanges, request: 100, response: 1KB, exchanges: endless, pause: 10ms}
  - {kind: idle}
floods:
  - {name: noise, rate: 1Mbit, direction: down, packet_size: 200, ecn: ect0, dscp: 10, burst: 50ms, gap: 200ms,
     start: 100ms, stop: 800ms}
changes:
  - {at: 300ms, access: {down: {loss: 0%}}, core: {delay: 6ms}}
  - {at: 600ms, lan: {egress: {rate: 10Mbit}}, wan: {egress: {rate: 10Mbit}}}
