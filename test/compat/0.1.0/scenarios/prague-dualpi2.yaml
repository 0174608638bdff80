description: >-
  One Prague download through DualPI2.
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
