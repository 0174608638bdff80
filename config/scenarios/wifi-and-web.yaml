description: A Prague download and web traffic share DualPI2 on Wi-Fi whose rate follows a trace.
duration: 12s
warm_up: 2s
profiles:
  l4s: {congestion: prague}
access:
  up: {rate: 50Mbit, aggregation: on}
  down: {trace: walking.csv, aggregation: {longest: 2ms}, queue: {aqm: dualpi2, l4s_threshold: 4ms}}
core: {delay: 10ms}
flows:
  - {name: download, server: l4s}
  - {name: web, kind: web, per_second: 20, sizes: {distribution: pareto, min: 1KB, max: 1MB, alpha: 0.9}}
