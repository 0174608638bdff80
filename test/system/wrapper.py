"""PPPoE and MPLS for kernels without them: a process that carries the IP of a TAP device over a cable.

It shares no code with the appliance, and throws away what has another session or label, or a wrong length.
"""
import fcntl
import json
import os
import select
import socket
import struct
import sys

from slow_links import IFF_NO_PI, IFF_TAP, TUNSETIFF

ETH_P_ALL = 3
IP_TYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}
PPP_PROTOCOLS = {4: 0x21, 6: 0x57}
TAG_TYPES = (b"\x81\x00", b"\x88\xa8")


def header_for(packet, session=None, labels=()):
    """From the EtherType on. A label is [value, TC, TTL]."""
    if session:
        return struct.pack("!HHHHH", 0x8864, 0x1100, session, len(packet) + 2, PPP_PROTOCOLS[packet[0] >> 4])
    return b"\x88\x47" + b"".join(struct.pack("!I", value << 12 | tc << 9 | (depth == len(labels)) << 8 | ttl)
                                  for depth, (value, tc, ttl) in enumerate(labels, 1))


def unwrap(frame, expected):
    rest = frame[12:]
    while rest[:2] in TAG_TYPES:
        rest = rest[4:]
    size = len(header_for(b"\x45", **expected))
    packet = rest[size:]
    if packet and packet[0] >> 4 in IP_TYPES and rest[:size] == header_for(packet, **expected):
        return frame[:12] + IP_TYPES[packet[0] >> 4] + packet
    return None


def carry(tags, sent, expected):
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH", b"inner", IFF_TAP | IFF_NO_PI))
    cable = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
    cable.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    cable.bind(("eth0", ETH_P_ALL))
    print("ready", flush=True)
    while True:
        for source in select.select([tap, cable], [], [])[0]:
            if source is cable:
                if frame := unwrap(cable.recv(2048), expected):
                    os.write(tap, frame)
            elif (frame := os.read(tap, 2048))[12:14] in IP_TYPES.values():
                cable.send(frame[:12] + bytes.fromhex(tags) + header_for(frame[14:], **sent) + frame[14:])


if __name__ == "__main__":
    carry(*json.loads(sys.argv[1]))
