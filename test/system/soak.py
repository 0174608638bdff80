"""What scripts/soak runs. It fails on a wrong byte, a stalled transfer, or a flow or buffer that is left."""
import argparse
import collections
import concurrent.futures
import contextlib
import itertools
import random
import re
import signal
import socket
import struct
import threading
import time
from pathlib import Path

from rig import Lab, ProxyNetwork, proxy

CLIENTS = 8
ADDRESSES = "198.18.0.1", "2001:db8::1"
SERVICES = [proxy("198.18.0.1:7", "198.18.1.2:7", client="access"),
            proxy("[2001:db8::1]:7", "[2001:db8:1::2]:7", client="access")]
# Each reload takes the next: the access port's queue and the access leg's profile.
SETTINGS = [({"rate": "200Mbit", "aqm": "fq-codel"}, {"congestion": "cubic"}),
            ({"rate": "100Mbit", "aqm": "dualpi2"}, {"congestion": "prague"}),
            ({}, {"congestion": "reno", "feedback": "off"}),
            ({"rate": "300Mbit", "aqm": "pie"}, {"congestion": "cubic", "feedback": "classic"})]
IMPAIRMENTS = """table netdev path {
    chain in { type filter hook ingress device eth0 priority 0; jump impair; }
    chain out { type filter hook egress device eth0 priority 0; jump impair; }
    chain impair {
        meta l4proto tcp numgen random mod 1000 < 2 drop
        ip6 ecn ect0 numgen random mod 1000 < 5 ip6 ecn set ce
    }
}"""


def echo(connection):
    with connection, contextlib.suppress(ConnectionError):
        while data := connection.recv(65536):
            connection.sendall(data)


def serve(listener):
    listener.settimeout(None)
    with contextlib.suppress(OSError):
        while True:
            threading.Thread(target=echo, args=(listener.accept()[0],), daemon=True).start()


def talk(client, chance, senders):
    """One connection. Returns its outcome and the bytes that were verified."""
    message = chance.randbytes(int(10 ** chance.uniform(0, 6.7)))
    with client.connect(chance.choice(ADDRESSES), 7) as connection:
        if chance.random() < 0.05:
            connection.send(message[:50_000])
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return "aborted", 0

        def send():
            connection.sendall(message)
            connection.shutdown(socket.SHUT_WR)
        sending = senders.submit(send)
        if chance.random() < 0.02:
            time.sleep(1)  # closes the windows
        with connection.makefile("rb") as stream:
            assert stream.read() == message, "the echo differs"
        sending.result()
    return "verified", len(message)


def keep_talking(client, seed, stop):
    chance, totals = random.Random(seed), collections.Counter()
    with concurrent.futures.ThreadPoolExecutor(1) as senders:
        try:
            while not stop.is_set():
                outcome, size = talk(client, chance, senders)
                totals.update({outcome: 1, "bytes": size})
        finally:
            stop.set()
    return totals


def resident_megabytes(box):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{box.process.pid}/status").read_text())[1]) // 1024


def soak(lab, minutes, workers, seed):
    network = ProxyNetwork(lab)
    for host in network.client, network.server:
        host.nft(IMPAIRMENTS)
    threading.Thread(target=serve, args=(network.server.listen(7),), daemon=True).start()
    configs = itertools.cycle(network.config(SERVICES, lan={"egress": egress}, profiles={"access": profile})
                              for egress, profile in SETTINGS)
    box = network.appliance(SERVICES, workers, profiles={"access": SETTINGS[0][1]})
    stop, began = threading.Event(), time.monotonic()
    with concurrent.futures.ThreadPoolExecutor(CLIENTS) as threads:
        clients = [threads.submit(keep_talking, network.client, seed * CLIENTS + n, stop)
                   for n in range(CLIENTS)]
        try:
            for reloads in itertools.count(1):
                box.write_config(next(configs))
                box.command("reload")
                if stop.wait(3) or time.monotonic() - began > minutes * 60:
                    break
                if reloads % 20 == 0:
                    print(f"{time.monotonic() - began:5.0f} s: {resident_megabytes(box)} MB resident")
        finally:
            stop.set()
    totals = sum((client.result() for client in clients), collections.Counter())
    box.wait_until_empty()
    box.stop()
    print(f"{totals['verified']} connections and {totals['bytes'] / 1e9:.2f} GB verified, "
          f"{totals['aborted']} aborted, {reloads} reloads; no flow or buffer is left")


def main():
    parser = argparse.ArgumentParser(prog="scripts/soak")
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Lab() as lab:
        try:
            soak(lab, **vars(arguments))
        except Exception:
            print(lab.logs())
            raise


if __name__ == "__main__":
    main()
