# yaml-language-server: $schema=aceline.schema.json
#
# A split-TCP proxy: clients on `lan` get AccECN and a marking queue, whatever the servers on `wan` support.
# Every key is in docs/configuration.md; `aceline check -c FILE --print` shows the defaults.

dpdk:
  # workers: [2, 3]              # a CPU id for each worker; unless set, one worker on the last CPU
  sleep_when_idle: true          # remove it where the workers have CPUs of their own

ports:
  - name: lan
    # A kernel interface, to try things out. For a NIC bound to vfio-pci: device: "0000:3b:00.0"
    device: "kernel:lan0"
    addresses: [198.18.0.1/24, "2001:db8::1/64"]
    egress:
      rate: 50Mbit               # just below the real bottleneck, so that the queue forms here
      aqm: dualpi2               # marks L4S traffic early, and Classic traffic as it expects
  - name: wan
    device: "kernel:wan0"
    addresses: [198.18.1.1/24]
    gateway: 198.18.1.254

profiles:                        # how one leg behaves; `default` is AccECN with CUBIC
  access:
    congestion: prague           # a client without AccECN gets CUBIC
    ecn_plus_plus: true

services:
  - &web
    name: web
    listen: "198.18.0.1:80"
    proxy: ["198.18.1.2:8080", "198.18.1.3:8080"]
    balance: least-connections
    health: {interval: 2s}       # a server that refuses gets no new flows
    client: access
    server: default
  - <<: *web                     # the same for IPv6 clients; the servers stay on IPv4
    name: web6
    listen: "[2001:db8::1]:80"

control:
  socket: /run/aceline/control.sock
  metrics: "127.0.0.1:9464"      # /metrics and /healthz
  # flow_log: /var/log/aceline/flows.json
