description: >-
  Prague shares the L4S queue with a source that sends 4 ms at twice the link's rate every 100 ms.
duration: 20s
warm_up: 10s
profiles:
  l4s: {congestion: prague}
appliance:
  role: inline
  client: l4s
  lan:
    egress: {rate: 100Mbit, aqm: dualpi2}
access: {delay: 10ms}
core: {delay: 50us}
flows:
  - {name: prague, client: l4s}
floods:
  - {name: bursts, rate: 200Mbit, ecn: ect1, burst: 4ms, gap: 96ms}
