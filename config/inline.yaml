# yaml-language-server: $schema=aceline.schema.json
#
# A bump in the wire between an access network (`lan`) and its router (`wan`). Web traffic is split, so that
# the access leg gets AccECN and recovers its own losses; all else is bridged. See docs/inline.md.

dpdk:
  # workers: [2, 3]              # a CPU id for each worker; unless set, one worker on the last CPU
  sleep_when_idle: true          # remove it where the workers have CPUs of their own

ports:                           # no addresses: neither side can tell that we are there
  - name: lan
    # A kernel interface, to try things out. For a NIC bound to vfio-pci: device: "0000:3b:00.0"
    device: "kernel:lan0"
    egress:
      rate: 50Mbit               # just below the access link, so that the queue forms here
      aqm: fq-codel              # split and bridged traffic alike pass through it
  - name: wan
    device: "kernel:wan0"

profiles:
  access:
    congestion: auto             # the default: it starts at the port's rate, and random loss does not slow it

inline:
  between: [lan, wan]
  intercept:
    - {ports: [80, 443], from: lan}
  exclude:
    - {servers: [198.19.0.0/24]} # near enough that splitting gains nothing
  profiles: {lan: access, wan: default}
  state_file: /var/lib/aceline/split-flows # after a crash, split flows are reset and not left to hang
  propagate_link: true

control:
  socket: /run/aceline/control.sock
  metrics: "127.0.0.1:9464"
