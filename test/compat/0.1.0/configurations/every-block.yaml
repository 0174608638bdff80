dpdk: {workers: [1, 1], hugepages: OFF}
ports:
  - name: lan
    device: "net_af_packet0,iface=lan0"
    addresses: [198.18.0.1/24, "2001:db8::1/64"]
    mtu: 1500
    offload: {tso: auto, lro: no}
    egress: {rate: 50Mbit, aqm: fq-codel, signal: sce, sce_dscp: ignored, overhead: -4}
  - name: wan
    device: "0000:3b:00.1"
    addresses: [198.18.1.1/24]
    gateway: 198.18.1.254
    vlans: [{id: 7, addresses: 198.18.7.1/24}]
    egress: {aqm: dualpi2, rate: 1Gbit, subscribers: [{prefix: 198.19.0.0/16, rate: 10Mbit, each: 24}]}
routes: [{to: 198.19.0.0/16, via: 198.18.7.9}]
neighbours: [{address: 198.18.1.2, mac: "02:00:00:00:00:02"}]
profiles:
  access: {feedback: accecn, congestion: cubic, sce: true, ecn_plus_plus: true, timeouts: {idle: 5min}}
services:
  - {name: web, listen: "198.18.0.1:80", proxy: ["198.18.1.2:8080"], client: Access, server: default, health: on, accept: early}
  - {listen: "[::]:9", terminate: discard}
inline:
  between: [wan, lan]
  intercept: [{ports: [80, 8000-8099], from: lan}]
  profiles: {lan: access, wan: default}
control: {socket: /run/aceline/control.sock, metrics: "127.0.0.1:9464"}
