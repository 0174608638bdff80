# Scenarios 1 and 6 of https://github.com/heistp/l4s-tests. scripts/compare-published sets the controls, the
# round trips and the queue, and prints their results beside ours.
description: Two downloads share 50 Mbit/s for three minutes, of which the last is measured.
duration: 180s
warm_up: 120s
poll_interval: 100us
profiles:
  first: {congestion: prague, prague_search: false}
  second: {congestion: cubic}
access:
  down: {rate: 50Mbit, queue: {aqm: dualpi2}}
flows:
  - {name: first, server: first, extra_rtt: 20ms}
  - {name: second, server: second, extra_rtt: 20ms}
