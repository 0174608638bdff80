description: >-
  One Prague download through fq-codel's shallow threshold for ECT(1).
duration: 20s
warm_up: 10s
profiles:
  l4s: {congestion: prague}
appliance:
  role: inline
  client: l4s
  lan:
    egress: {rate: 100Mbit, aqm: fq-codel, signal: l4s}
access: {delay: 10ms}
core: {delay: 50us}
flows:
  - {name: prague, client: l4s}
