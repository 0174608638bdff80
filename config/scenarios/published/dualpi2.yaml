# aceline sim dualpi2.yaml --sweep access.up.delay=5ms,20ms,100ms --sweep access.down.rate=12Mbit,40Mbit --seeds 3
description: One Prague and one CUBIC download share DualPI2.
duration: 60s
warm_up: 20s
profiles:
  l4s: {congestion: prague, prague_search: false}
access:
  up: {delay: 20ms}
  down: {rate: 40Mbit, queue: {aqm: dualpi2}}
flows:
  - {name: prague, server: l4s}
  - {name: cubic}
