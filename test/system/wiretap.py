"""Marking, recording and decoding what passes between hosts."""
import json
import signal
import socket

from rig import ACELINE, run


class Wire:
    """A host that bridges its interfaces `left` and `right`, and can mark what it receives on them."""

    def __init__(self, lab, name="wire"):
        self.host = lab.appliance_host(name)

    def join(self):
        """Call once both interfaces exist."""
        self.host.ip("link add bridge type bridge mcast_snooping 0", "link set left master bridge",
                     "link set right master bridge", "link set bridge up")
        self.host.nft("table netdev wire {\n" + "".join(f"""
            counter {side} {{}}
            chain {side} {{ type filter hook ingress device {side} priority 0; }}
            """ for side in ("left", "right")) + "}")

    def add_rule(self, side, rule):
        self.host.nft(f"add rule netdev wire {side} {rule}")

    def mark_every(self, count, sides=("left", "right")):
        """Sets CE on every so many ECT packets, those without payload included."""
        self.host.nft("".join(
            f"add rule netdev wire {side} {ip} ecn {{ ect0, ect1 }} numgen inc mod {count} == {count - 1} "
            f"{ip} ecn set ce counter name {side}\n" for side in sides for ip in ("ip", "ip6")))

    def clear_rules(self):
        self.host.nft("flush chain netdev wire left\nflush chain netdev wire right")

    def marks_made(self, side):
        listing = json.loads(self.host.run(f"nft -j list counter netdev wire {side}").stdout)
        return listing["nftables"][1]["counter"]["packets"]


class Recorder:
    """tcpdump on one interface. It sees what arrives there before a Wire's rules, and what leaves after."""

    END = b"\xff" * 6 + b"\x02\0\0\0\0\x01\x88\xb5" + b"the end of the recording".ljust(46)

    def __init__(self, host, interface, options=()):
        self.host = host
        self.interface = interface
        self.path = host.lab.directory / f"{host.name}-{interface}-{len(host.lab.processes)}.pcap"
        self.process = host.start(["tcpdump", "-i", interface, "-s", 1600, "-B", 32768, "-Z", "root", "-U",
                                   "--immediate-mode", "-w", self.path, *options])
        self.process.wait_for_output("listening on")

    def stop(self):
        """Returns the path, once the file holds all that has passed."""
        with self.host.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
            raw.sendto(self.END, (self.interface, 0))
        self.process.wait_until(lambda: self.END[14:] in self.path.read_bytes(), "tcpdump to catch up")
        self.process.stop(signal.SIGINT)
        assert "\n0 packets dropped by kernel" in self.process.output()
        return self.path


def tshark(capture, *fields, only="tcp"):
    """A dict of the fields for each frame, with checksums verified."""
    done = run(["tshark", "-r", capture, "-n", "-Y", only, "-T", "fields", "-o", "ip.check_checksum:TRUE",
                "-o", "tcp.check_checksum:TRUE", "-o", "tcp.desegment_tcp_streams:FALSE",
                *(f"-e{field}" for field in fields)])
    return [dict(zip(fields, line.split("\t"))) for line in done.stdout.splitlines()]


def is_other_zero(field, calculated):
    """Linux may send a checksum of 0 as 0xffff. It verifies, but tshark calls it bad (RFC 1624)."""
    return (field, calculated) == ("0xffff", "0x0000")


def analyze(capture, status=0):
    """The connections that `aceline analyze` finds."""
    done = run([ACELINE, "analyze", "--json", capture], check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return json.loads(done.stdout)["connections"]


def rules_broken(connection):
    return {finding["rule"] for finding in connection["findings"]}
