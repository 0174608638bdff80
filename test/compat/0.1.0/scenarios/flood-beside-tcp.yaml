description: >-
  A CUBIC download shares fq-codel with a flood that claims ECN and ignores it.
duration: 20s
warm_up: 10s
profiles:
  cubic: {congestion: cubic}
appliance:
  role: inline
  client: cubic
  lan:
    egress: {rate: 100Mbit, aqm: fq-codel}
access: {delay: 10ms}
core: {delay: 50us}
flows:
  - {name: cubic, client: cubic}
floods:
  - {name: flood, rate: 150Mbit, ecn: ect0}
