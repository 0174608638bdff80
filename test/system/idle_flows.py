"""Opens up to millions of idle flows through a proxy, by playing both ends on raw sockets.

The ends are behind a router that neither kernel of the ProxyNetwork knows.
"""
import socket
import struct
from typing import Any

from rig import Appliance, Host, ProxyNetwork, proxy, terminate

ROUTER = bytes.fromhex("020000000009")
SERVERS = 32
PORTS_PER_CLIENT = 50_000
BATCH = 200
SYN, ACK = 0x02, 0x10
# MSS, SACK, timestamps and window scale; then only timestamps.
SYN_OPTIONS = bytes.fromhex("020405b40402080a000000010000000001030307")
ACK_OPTIONS = bytes.fromhex("0101080a0000000100000000")
ACCECN_SYN, ACCECN_REPLY = 0x1c0, 0x080


def with_checksum(header: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    total = int.from_bytes(pseudo_header + header, "big") % 0xffff or 0xffff
    return header[:at] + (0xffff - total).to_bytes(2, "big") + header[at + 2:]


def segment(addresses: bytes, ports: bytes, seq: int, ack: int, flags: int) -> bytes:
    options = SYN_OPTIONS if flags & SYN else ACK_OPTIONS
    length = 20 + len(options)
    ip = struct.pack("!BBHHHBBH", 0x45, 0, 20 + length, 0, 0x4000, 64, 6, 0) + addresses
    tcp = ports + struct.pack("!IIHHHH", seq, ack, length << 10 | flags, 65535, 0, 0) + options
    return with_checksum(ip, 10) + with_checksum(tcp, 16, addresses + struct.pack("!HH", 6, length))


class Ends:
    """Plays the hosts on one link of the appliance."""

    def __init__(self, host: Host, appliance_mac: str) -> None:
        with host.entered():
            self.wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0800))
        self.wire.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)  # SO_RCVBUFFORCE
        self.wire.bind(("eth0", 0))
        self.wire.settimeout(30)
        self.ethernet = bytes.fromhex(appliance_mac.replace(":", "")) + ROUTER + b"\x08\x00"

    def call(self, number: int) -> None:
        addresses = bytes([198, 19, 0, 1 + number // PORTS_PER_CLIENT, 198, 18, 0, 1])
        ports = struct.pack("!HH", 1024 + number % PORTS_PER_CLIENT, 80)
        self.wire.send(self.ethernet + segment(addresses, ports, 1000, 0, SYN | ACCECN_SYN))

    def answer(self, count: int) -> None:
        """Answers so many SYNs or SYN/ACKs, not counting repeats."""
        answered: set[bytes] = set()
        while len(answered) < count:
            frame = self.wire.recv(200)
            if frame[:6] == ROUTER and frame[23] == 6 and frame[47] & SYN:
                answered.add(frame[26:38])
                seq, flags = (1001, ACK) if frame[47] & ACK else (1000, SYN | ACK)
                ack = (int.from_bytes(frame[38:42], "big") + 1) % 2**32
                addresses, ports = frame[30:34] + frame[26:30], frame[36:38] + frame[34:36]
                self.wire.send(self.ethernet + segment(addresses, ports, seq, ack, flags | ACCECN_REPLY))


def config_for(network: ProxyNetwork, flows: int) -> Any:
    """A proxy on port 80 with room for so many, and an echo service."""
    servers = [f"198.19.1.{1 + index}:80" for index in range(SERVERS)]
    return network.config(
        [terminate("198.18.0.1:7", "echo"), proxy("198.18.0.1:80", *servers, client="idle", server="idle")],
        routes=[{"to": f"198.19.{link}.0/24", "via": f"198.18.{link}.9"} for link in range(2)],
        neighbours=[{"address": f"198.18.{link}.9", "mac": ROUTER.hex(":")} for link in range(2)],
        profiles={"idle": {"timeouts": {"keepalive": "2h"}}},
        limits={"flows": flows + 1000, "buffers": 49152})


def open_flows(network: ProxyNetwork, box: Appliance, flows: int) -> None:
    lan, wan = (Ends(host, port["mac"])
                for host, port in zip((network.client, network.server), box.stats()["ports"]))
    for first in range(0, flows, BATCH):
        numbers = range(first, min(first + BATCH, flows))
        for number in numbers:
            lan.call(number)
        wan.answer(len(numbers))
        lan.answer(len(numbers))
