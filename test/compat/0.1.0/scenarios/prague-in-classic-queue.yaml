description: >-
  Prague and CUBIC share one Classic ECN queue, which marks them alike. Prague takes most of the link.
duration: 40s
warm_up: 10s
profiles:
  l4s: {congestion: prague}
appliance:
  role: inline
  client: l4s
  lan:
    egress: {rate: 100Mbit, aqm: codel}
access: {delay: 10ms}
core: {delay: 50us}
flows:
  - {name: prague, client: l4s}
  - {name: cubic, split: false}
