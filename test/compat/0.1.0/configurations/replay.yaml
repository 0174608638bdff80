# The appliance in the place of the router that client.pcap, server.pcap and echo6.pcap were recorded on.
ports:
  - {name: lan, device: net_null0, addresses: [198.18.0.1/24, "2001:db8::1/64"]}
  - {name: wan, device: net_null1, addresses: [198.18.1.1/24]}
services:
  - {name: web, listen: "198.18.0.1:80", proxy: ["198.18.1.2:8080"]}
  - {name: echo, listen: "[2001:db8::1]:7", terminate: echo}
