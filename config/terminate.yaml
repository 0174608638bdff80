# yaml-language-server: $schema=aceline.schema.json
#
# The far end for measuring another stack, NIC or middlebox. `aceline flows` shows the marks that each
# connection received, and those that its peer reported.
#
#     curl -o /dev/null http://198.18.0.1/100000000

dpdk:
  sleep_when_idle: true          # remove it to measure speed

ports:
  - name: lan
    device: "kernel:lan0"    # or a PCI address
    addresses: [198.18.0.1/24, "2001:db8::1/64"]
    egress:
      rate: 100Mbit
      aqm: fq-codel
      signal: sce                # ECT(1) early, CE late

profiles:
  sce: {sce: true}
  classic: {feedback: classic}   # never more than RFC 3168, for comparison

services:
  - {name: http, listen: "198.18.0.1:80", terminate: http}        # GET /<n> returns n bytes
  - {name: http6, listen: "[2001:db8::1]:80", terminate: http}
  - {name: http-sce, listen: "198.18.0.1:81", terminate: http, client: sce}
  - {name: http-classic, listen: "198.18.0.1:82", terminate: http, client: classic}
  - {name: echo, listen: "198.18.0.1:7", terminate: echo}
  - {name: discard, listen: "198.18.0.1:9", terminate: discard}
  - {name: source, listen: "198.18.0.1:19", terminate: source}    # sends without end
