"""Listing many flows. For a million, with figures: FLOWS=1000000 pytest -s test/system/test_many_flows.py"""
import os
import re
import socket
import statistics
import struct
import time

from operating import echoes
from rig import ACELINE, terminate, wait_for

FLOWS = int(os.environ.get("FLOWS", 5000))
ABSENT_ROUTER = bytes.fromhex("020000000009")


def with_checksum(header, at, pseudo_header=b""):
    total = int.from_bytes(pseudo_header + header, "big") % 0xffff or 0xffff
    return header[:at] + (0xffff - total).to_bytes(2, "big") + header[at + 2:]


def syn(number):
    addresses = bytes([198, 19, 0, 1 + number // 50000, 198, 18, 0, 1])
    ip = struct.pack("!BBHHHBBH", 0x45, 0, 40, 0, 0x4000, 64, 6, 0) + addresses
    tcp = struct.pack("!HHIIBBHHH", 1024 + number % 50000, 9, number, 0, 0x50, 2, 65535, 0, 0)
    return with_checksum(ip, 10) + with_checksum(tcp, 16, addresses + struct.pack("!HH", 6, 20))


def round_trips(flow, until):
    times = []
    while not times or not until():
        began = time.perf_counter()
        assert echoes(flow, 1)
        times.append(time.perf_counter() - began)
        time.sleep(0.002)
    return f"median {statistics.median(times) * 1e3:.2f} ms, worst {max(times) * 1e3:.2f} ms of {len(times)}"


def test_each_flow_is_listed_once_while_traffic_goes_on(network):
    box = network.appliance(
        [terminate("198.18.0.1:7", "echo"), terminate("198.18.0.1:9", "discard", client="patient")],
        profiles={"patient": {"timeouts": {"connect": "1h", "unresponsive": "1h"}}},
        limits={"flows": 2 * FLOWS, "half_open": 2 * FLOWS}, lan={"gateway": "198.18.0.9"},
        neighbours=[{"address": "198.18.0.9", "mac": ABSENT_ROUTER.hex(":")}])
    flow = network.client.connect("198.18.0.1", 7)
    ethernet = bytes.fromhex(box.stats()["ports"][0]["mac"].replace(":", "")) + ABSENT_ROUTER + b"\x08\x00"
    with network.client.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind(("eth0", 0))

        def all_open():
            for number in range(FLOWS):
                wire.send(ethernet + syn(number))
                assert number % 250 or echoes(flow, 1)  # so that the port's ring does not overflow
            return box.stats()["flows"] == FLOWS + 1

        wait_for(all_open, "the flows to open")

    began = time.monotonic()
    at_rest = round_trips(flow, lambda: time.monotonic() > began + FLOWS / 100_000)
    began = time.monotonic()
    listing = network.lab.start([ACELINE, "flows", "--json", "--socket", box.socket], "flows")
    meanwhile = round_trips(flow, lambda: not listing.running())
    print(f"\n{FLOWS} flows listed in {time.monotonic() - began:.1f} s")
    print(f"echo before: {at_rest}; during: {meanwhile}")
    with open(listing.log) as lines:
        remotes = [found[1] for line in lines if (found := re.search(r'"remote":"(.*?)"', line))]
    listing.log.write_text("")
    assert listing.wait() == 0 and len(remotes) == len(set(remotes)) == FLOWS + 1
