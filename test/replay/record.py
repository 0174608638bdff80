#!/usr/bin/python3
"""Records this folder's captures anew, between two Linux 7 hosts and a router that stands in for the proxy.

Needs root. Every 7th ECT packet is marked CE.
"""
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.dont_write_bytecode = True
sys.path.insert(0, str(HERE.parent / "system"))
from guest import Guest  # noqa: E402
from rig import Lab, wait_for  # noqa: E402
from wiretap import Recorder, Wire  # noqa: E402

TEXT = "".join(f"line {number:04}\n" for number in range(2000))


def attach(guest, router, interface, addresses):
    wire = Wire(router.lab, interface)
    linux = guest.plug(wire.host, "left", addresses)
    router.lab.cable(wire.host, "right", router, interface)
    wire.join()
    wire.mark_every(7, ["left"])
    return linux


def make_hosts(lab):
    guest, router = Guest(lab), lab.host("router")
    client = attach(guest, router, "lan", ["198.18.0.2/24", "2001:db8::2/64"])
    server = attach(guest, router, "wan", ["198.18.1.2/24", "2001:db8:1::2/64"])
    router.ip("address add 198.18.0.1/24 dev lan", "address add 2001:db8::1/64 dev lan nodad",
              "address add 198.18.1.1/24 dev wan", "address add 2001:db8:1::1/64 dev wan nodad")
    router.sysctl("net.ipv4.ip_forward", 1)
    router.sysctl("net.ipv6.conf.all.forwarding", 1)
    server.ip("route add default via 198.18.1.1", "route add default via 2001:db8:1::1")
    router.nft("""table inet relay { chain in { type nat hook prerouting priority -100;
        tcp dport 80 dnat ip to 198.18.1.2:8080; tcp dport 7 dnat ip6 to [2001:db8:1::2]:7; }; }""")
    return client, router, server


def converse(client, server, address, port, server_port, request, response):
    listener = server.listen(server_port)
    near, far = client.connect(address, port), listener.accept()
    near.send(request)
    far.receive(len(request))
    far.send(response)
    near.receive(len(response))
    near.close()
    far.receive()
    far.close()
    wait_for(lambda: not server.run("ss -Htn state last-ack").stdout, "the last ACK")


def main():
    with Lab() as lab:
        client, router, server = make_hosts(lab)
        recorders = {"client": Recorder(router, "lan"), "server": Recorder(router, "wan")}
        converse(client, server, "198.18.0.1", 80, 8080, "GET /20000 HTTP/1.1\r\nHost: 198.18.0.1\r\n\r\n",
                 f"HTTP/1.1 200 OK\r\nContent-Length: {len(TEXT)}\r\n\r\n{TEXT}")
        for name, recorder in recorders.items():
            recorded = recorder.stop()
            router.run(["tcpdump", "-Z", "root", "-r", recorded, "-w", HERE / f"{name}.pcap", "tcp or arp"])
        recorder = Recorder(router, "lan")
        converse(client, server, "2001:db8::1", 7, 7, TEXT, TEXT)
        router.run(["tcpdump", "-Z", "root", "-r", recorder.stop(), "-w", HERE / "echo6.pcap", "ip6"])


if __name__ == "__main__":
    main()
