"""AccECN between the appliance and Linux 7, and `analyze` on what two Linux 7 hosts say to each other."""
from concurrent.futures import ThreadPoolExecutor

import pytest

from guest import MAC_PREFIX
from rig import Appliance, af_packet, endpoint, proxy, wait_for
from wiretap import Recorder, Wire, analyze, is_other_zero, rules_broken, tshark

PORT = 5009  # tshark has no dissector for it, so random payload is not taken for a broken protocol
LAN = {4: "198.18.0.{}", 6: "2001:db8::{}"}
WAN = {4: "198.18.1.{}", 6: "2001:db8:1::{}"}


def prefixes(network, host):
    return [f"{network[4].format(host)}/24", f"{network[6].format(host)}/64"]


def make_patient(linux):
    """A receiver need not count a mark on a needless retransmission, which a busy machine would cause."""
    linux.sysctl("net.ipv4.tcp_early_retrans", 0)
    linux.sysctl("net.ipv4.tcp_rto_min_us", 10_000_000)


def transfer(sender, receiver, size):
    with ThreadPoolExecutor() as threads:
        received = threads.submit(receiver.receive, size)
        digest = sender.send(size)
        assert received.result() == (size, digest)
    sender.wait_until_acknowledged()


def exchange_under_marks(client, server, wires, size):
    for wire in wires:
        wire.mark_every(7)
    transfer(client, server, size)
    transfer(server, client, size)
    for wire in wires:
        wire.clear_rules()
    # A mark on the last ACK is reported with the next data.
    transfer(client, server, 1)
    transfer(server, client, 1)


def is_damaged(frame):
    excused = frame["eth.src"].startswith(MAC_PREFIX) and is_other_zero(frame["tcp.checksum"],
                                                                        frame["tcp.checksum_calculated"])
    return (frame["_ws.malformed"] or frame["ip.checksum.status"] == "0" or
            frame["tcp.checksum.status"] == "0" and not excused)


class Leg:
    """linux eth0 --- left  wire  right --- <name>0 of the appliance"""

    def __init__(self, linux7, middle, name, network):
        self.wire = Wire(middle.lab, name)
        self.linux = linux7.plug(self.wire.host, "left", prefixes(network, 2))
        middle.lab.cable(self.wire.host, "right", middle, f"{name}0")
        self.wire.join()
        self.port = {"name": name, "device": af_packet(f"{name}0"), "addresses": prefixes(network, 1)}


class ProxiedLinux:
    def __init__(self, linux7, lab, family, profile=None, workers=1):
        middle = lab.appliance_host()
        self.lan, self.wan = Leg(linux7, middle, "lan", LAN), Leg(linux7, middle, "wan", WAN)
        self.address = LAN[family].format(1)
        service = proxy(endpoint(self.address, PORT), endpoint(WAN[family].format(2), PORT),
                        client="tested", server="tested")
        self.appliance = Appliance(middle, {"ports": [self.lan.port, self.wan.port], "services": [service],
                                            "profiles": {"tested": profile or {"feedback": "accecn"}},
                                            "limits": {"flows": 64, "buffers": 8192}}, workers)

    def connect(self):
        listener = self.wan.linux.listen(PORT)
        return self.lan.linux.connect(self.address, PORT), listener.accept()


@pytest.mark.parametrize("family, profile, workers", [
    (4, {"feedback": "accecn"}, 1),
    (6, {"congestion": "prague", "ecn_plus_plus": True}, 3),
], ids=["ipv4-cubic", "ipv6-prague-ecn++"])
def test_marks_made_received_and_reported_agree_exactly(linux7, lab, family, profile, workers):
    path = ProxiedLinux(linux7, lab, family, {**profile, "timeouts": {"min_rto": "10s"}}, workers)
    make_patient(path.lan.linux)
    make_patient(path.wan.linux)
    recorders = [Recorder(leg.wire.host, "right") for leg in (path.lan, path.wan)]
    client, server = path.connect()
    exchange_under_marks(client, server, [path.lan.wire, path.wan.wire], 1_000_000)

    def settled_flow():
        (flow,) = path.appliance.flows()
        return flow["client"]["in_flight"] == flow["server"]["in_flight"] == 0 and flow
    flow = wait_for(settled_flow, "the last ACKs")
    for ours, linux, wire in (flow["client"], client, path.lan.wire), (flow["server"], server, path.wan.wire):
        theirs = linux.info()
        assert ours["feedback"] == theirs["feedback"] == "accecn"
        assert (theirs["option_seen"], theirs["failures"]) == ("counters", 0)
        assert set(ours["fallbacks"]) <= {"option_lost"}  # a stalled guest looks like loss
        assert ours["received"] == theirs["reported"]
        assert ours["reported"] == theirs["received"]
        assert ours["received"]["ce_packets"] == wire.marks_made("left") > 90
        assert ours["reported"]["ce_packets"] == wire.marks_made("right") > 90

    client.shutdown()
    assert server.receive()[0] == 0
    server.close()
    assert client.receive()[0] == 0
    for recorder, ours, to_us, from_us in ((recorders[0], flow["client"], "to_server", "to_client"),
                                           (recorders[1], flow["server"], "to_client", "to_server")):
        capture = recorder.stop()
        frames = tshark(capture, "ip.checksum.status", "tcp.checksum.status", "_ws.malformed",
                        "tcp.options.acc_ecn.eceb", "eth.src", "tcp.checksum", "tcp.checksum_calculated",
                        only="tcp || arp || icmpv6")
        assert sum(frame["tcp.checksum.status"] == "1" for frame in frames) > 1400
        assert not list(filter(is_damaged, frames))
        assert {str(ours["received"]["ce_bytes"]), str(ours["reported"]["ce_bytes"])} <= \
            {frame["tcp.options.acc_ecn.eceb"] for frame in frames}
        (audit,) = analyze(capture)
        assert (audit["verdict"], audit["findings"]) == ("working", [])
        assert audit[to_us]["seen"] == audit[to_us]["reported"] == ours["received"]
        assert audit[from_us]["reported"] == ours["reported"]


@pytest.mark.parametrize("tcp_ecn, expected", [(1, "classic"), (0, "off")])
def test_each_leg_falls_back_alone(linux7, lab, tcp_ecn, expected):
    path = ProxiedLinux(linux7, lab, 4)
    path.wan.linux.sysctl("net.ipv4.tcp_ecn", tcp_ecn)
    client, server = path.connect()
    exchange_under_marks(client, server, [path.lan.wire, path.wan.wire], 200_000)
    (flow,) = path.appliance.flows()
    assert flow["client"]["feedback"] == client.info()["feedback"] == "accecn"
    assert flow["server"]["feedback"] == server.info()["feedback"] == expected
    assert (flow["server"]["reported"]["ce_packets"] > 0) == (expected == "classic")


def test_transfers_complete_behind_delay_loss_and_reordering(linux7, lab):
    path = ProxiedLinux(linux7, lab, 4)
    for leg in path.lan, path.wan:
        leg.linux.run("tc qdisc add dev eth0 root netem delay 5ms reorder 5% duplicate 1%")
        for side in "left", "right":
            leg.wire.add_rule(side, "meta l4proto tcp numgen random mod 100 == 0 drop")
    client, server = path.connect()
    transfer(client, server, 500_000)
    transfer(server, client, 500_000)


class TwoLinuxHosts:
    """client eth0 --- left  wire  right --- eth0 server"""

    def __init__(self, linux7, lab, family=4):
        self.wire = Wire(lab)
        self.hosts = [linux7.plug(self.wire.host, side, prefixes(LAN, number))
                      for side, number in (("left", 1), ("right", 2))]
        self.wire.join()
        self.address = LAN[family].format(2)

    def connect(self):
        listener = self.hosts[1].listen(PORT)
        return self.hosts[0].connect(self.address, PORT), listener.accept()


def marks_in(frames, from_client):
    sent = [frame for frame in frames if (frame["tcp.dstport"] == str(PORT)) == from_client]
    by_codepoint = {codepoint: [int(frame["tcp.len"]) for frame in sent
                                if codepoint in (frame["ip.dsfield.ecn"], frame["ipv6.tclass.ecn"])]
                    for codepoint in "123"}
    return {"ce_packets": len(by_codepoint["3"]), "ce_bytes": sum(by_codepoint["3"]),
            "ect0_bytes": sum(by_codepoint["2"]), "ect1_bytes": sum(by_codepoint["1"])}


@pytest.mark.parametrize("family, option", [(4, 2), (6, 0)], ids=["ipv4-with-option", "ipv6-ace-alone"])
def test_analyze_agrees_with_tcp_info_and_tshark(linux7, lab, family, option):
    path = TwoLinuxHosts(linux7, lab, family)
    for host in path.hosts:
        host.sysctl("net.ipv4.tcp_ecn_option", option)
        make_patient(host)
    recorder = Recorder(path.wire.host, "right")
    client, server = path.connect()
    exchange_under_marks(client, server, [path.wire], 1_000_000)
    infos = client.info(), server.info()
    client.close()
    server.close()
    capture = recorder.stop()

    (audit,) = analyze(capture)
    assert audit["feedback"] == infos[0]["feedback"] == "accecn"
    assert rules_broken(audit) <= (set() if option else {"ace-wrap"})
    frames = tshark(capture, "tcp.dstport", "tcp.len", "ip.dsfield.ecn", "ipv6.tclass.ecn")
    # The recording is after the marks on the way to the server, and before those on the way back.
    assert audit["to_server"]["seen"] == marks_in(frames, True) == infos[1]["received"]
    assert audit["to_client"]["seen"] == marks_in(frames, False)
    assert audit["to_client"]["seen"]["ce_packets"] == 0
    for half, sender, side in ("to_server", infos[0], "left"), ("to_client", infos[1], "right"):
        assert audit[half]["reported"]["ce_packets"] == path.wire.marks_made(side) > 90
        if option:
            assert audit[half]["reported"] == sender["reported"]


@pytest.mark.parametrize("tcp_ecn, rule, expected", [
    (3, "ip ecn set not-ect", "ecn-bleached"),
    (3, "ip ecn ce ip ecn set ect0", "ce-unreported"),
    (1, "ip ecn ce ip ecn set ect0", "ce-unreported"),
])
def test_analyze_finds_what_the_path_does_after_the_capture_point(linux7, lab, tcp_ecn, rule, expected):
    path = TwoLinuxHosts(linux7, lab)
    path.hosts[0].sysctl("net.ipv4.tcp_ecn", tcp_ecn)
    path.hosts[0].run("nft -f -", input="""table ip marks { chain out {
        type filter hook postrouting priority 0
        ip ecn ect0 ip length > 1000 numgen inc mod 3 == 2 ip ecn set ce; }; }""")
    path.wire.add_rule("left", rule)
    recorder = Recorder(path.wire.host, "left")
    transfer(*path.connect(), 300_000)
    (audit,) = analyze(recorder.stop(), status=1)
    assert rules_broken(audit) == {expected}
