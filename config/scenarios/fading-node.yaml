description: >-
  The radio behind a node fades from 50 to 15 Mbit/s, and later recovers. The node follows it, so the queue stays in
  the appliance. One download is split and one is bridged.
duration: 25s
warm_up: 2s
appliance:
  role: inline
  subscribers:
    topology:
      - {name: Mast, down: 48Mbit, up: 10Mbit, least_down: 5Mbit}
    circuits:
      - {id: 1, parent: Mast, addresses: 198.19.0.1, down: 50Mbit, up: 10Mbit}
      - {id: 2, parent: Mast, addresses: 198.19.0.2, down: 50Mbit, up: 10Mbit}
core: {delay: 10ms}
links:
  - {node: Mast, delay: 3ms, down: {rate: 50Mbit}}
changes:
  - {at: 5s, links: {node: Mast, down: {rate: 15Mbit}}}
  - {at: 13s, links: {node: Mast, down: {rate: 50Mbit}}}
flows:
  - {name: split, circuit: 1}
  - {name: bridged, circuit: 2, split: false}
