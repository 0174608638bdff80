description: >-
  The link under a Prague download falls from 50 to 5 Mbit/s, and later recovers.
duration: 15s
warm_up: 3s
profiles:
  l4s: {congestion: prague}
appliance:
  role: inline
  client: l4s
  lan:
    egress: {rate: 50Mbit, aqm: dualpi2}
access: {delay: 10ms}
core: {delay: 50us}
changes:
  - {at: 5s, lan: {egress: {rate: 5Mbit}}}
  - {at: 10s, lan: {egress: {rate: 50Mbit}}}
flows:
  - {name: prague, client: l4s}
