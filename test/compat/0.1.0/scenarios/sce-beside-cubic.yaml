description: >-
  A split SCE download and a bridged CUBIC download share fq-codel.
duration: 20s
warm_up: 10s
profiles:
  sce: {congestion: cubic, sce: true}
appliance:
  role: inline
  client: sce
  lan:
    egress: {rate: 100Mbit, aqm: fq-codel, signal: sce}
access: {delay: 10ms}
core: {delay: 50us}
flows:
  - {name: sce, client: sce}
  - {name: cubic, split: false}
