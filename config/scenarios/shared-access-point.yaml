description: >-
  Two equal plans share a full access point, one with 20 downloads and one with 1. A third subscriber plays a game.
  After 6 s the first buys twice the plan.
duration: 10s
warm_up: 2s
appliance:
  role: inline
  workers: 2
  subscribers:
    topology:
      - {name: North AP, down: 60Mbit, up: 20Mbit}
    circuits:
      - {id: heavy, parent: North AP, addresses: 198.19.0.1, down: 50Mbit, up: 10Mbit}
      - {id: light, parent: North AP, addresses: 198.19.0.2, down: 50Mbit, up: 10Mbit}
      - {id: gamer, parent: North AP, addresses: 198.19.0.3, down: 20Mbit, up: 5Mbit, guaranteed_down: 2Mbit}
access: {delay: 4ms}
core: {delay: 10ms}
changes:
  - {at: 6s, circuits: {id: heavy, down: 100Mbit}}
flows:
  - {name: many, circuit: heavy, connections: 20}
  - {name: one, circuit: light}
  - {name: game, circuit: gamer, request: 100, response: 200, pause: 20ms}
