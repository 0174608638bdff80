description: >
  What splitting buys. One download crosses a clean 100 ms core and a 5 ms access link that loses 0.5% of its
  frames, first bridged and then split. Split, each loss is repaired and recovered from in 5 ms, not 105.
duration: 61s
poll_interval: 200us
appliance: {role: inline}
access: {rate: 100Mbit, delay: 2.5ms, loss: 0.5%}
core: {rate: 100Mbit, delay: 50ms}
flows:
  - {name: bridged, split: false, stop: 30s}
  - {name: split, start: 31s}
