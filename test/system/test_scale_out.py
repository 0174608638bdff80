"""Two appliances share a service address through the shipped BIRD files and a Linux router."""
import time

import pytest

from operating import METRICS, echoes
from rig import ROOT, Appliance, af_packet, terminate, wait_for

BIRD = ROOT / "config/bird"
SERVICE = "198.18.9.1"


def start_bird(host, text):
    home = host.lab.directory
    (home / f"{host.name}.conf").write_text(text)
    host.start(f"bird -f -c {home}/{host.name}.conf -s {home}/{host.name}.ctl")
    return home / f"{host.name}.ctl"


class Cluster:
    """client --- router --- a bridge with both the kernel and the DPDK port of each box"""

    def __init__(self, lab):
        self.client, self.router = lab.host("client"), lab.host("router")
        lab.cable(self.client, "eth0", self.router, "down0")
        self.client.ip("address add 198.18.0.2/24 dev eth0", "route add default via 198.18.0.254")
        self.router.ip("address add 198.18.0.254/24 dev down0",
                       "link add up0 up address 02:00:00:00:00:01 type bridge",
                       "address add 198.18.2.254/24 dev up0")
        self.router.run("ethtool -K up0 tx off")
        self.router.sysctl("net.ipv4.ip_forward", 1)
        self.router.sysctl("net.ipv4.fib_multipath_hash_policy", 1)
        start_bird(self.router, (BIRD / "router.conf").read_text())
        self.boxes = [self.add_box(lab, number) for number in (1, 2)]

    def add_box(self, lab, number):
        host = lab.appliance_host(f"box{number}")
        host.sysctl("net.ipv4.conf.all.arp_ignore", 1)
        for interface in "host", "data":
            lab.cable(host, f"{interface}0", self.router, f"{interface}{number}")
            self.router.ip(f"link set {interface}{number} master up0")
        host.ip(f"address add 198.18.2.1{number}/24 dev host0")
        port = {"device": af_packet("data0"), "addresses": [f"198.18.2.{number}/24", f"{SERVICE}/32"],
                "gateway": "198.18.2.254"}
        box = Appliance(host, {"ports": [port], "services": [terminate(f"{SERVICE}:7", "echo")],
                               "control": METRICS})
        text = (BIRD / "appliance.conf").read_text()
        control = start_bird(host, text.replace(".2.11;", f".2.1{number};").replace(".2.1;", f".2.{number};"))
        host.start([BIRD / "aceline-announce", "http://127.0.0.1:9464/healthz", "-s", control])
        return box

    def next_hops(self):
        route = self.router.ip(f"route show {SERVICE}")
        return {number for number in (1, 2) if f"via 198.18.2.{number} " in route}

    def spread_flows(self):
        """Opens 40 connections, and returns those of each box."""
        flows = {f"198.18.0.2:{flow.getsockname()[1]}": flow
                 for flow in (self.client.connect(SERVICE, 7) for _ in range(40))}
        assert all(map(echoes, flows.values()))
        remotes = [{flow["client"]["remote"] for flow in box.flows()} for box in self.boxes]
        shares = [[flows[remote] for remote in flows.keys() & listed] for listed in remotes]
        assert sum(map(len, shares)) == 40 and min(map(len, shares)) >= 5
        return shares

    def serves_20_in_a_row(self):
        try:
            for _ in range(20):
                with self.client.connect(SERVICE, 7, timeout=0.25) as flow:
                    assert echoes(flow)
        except OSError:
            return False
        return True


@pytest.fixture(scope="module")
def shared_cluster(module_lab):
    return Cluster(module_lab)


@pytest.fixture
def cluster(shared_cluster):
    """With both boxes in service, whatever an earlier test did to the first."""
    shared_cluster.router.ip("link set host1 master up0", "link set data1 master up0")
    if not shared_cluster.boxes[0].process.running():
        shared_cluster.boxes[0].start()
    wait_for(lambda: shared_cluster.next_hops() == {1, 2}, "both routes")
    return shared_cluster


def test_a_draining_box_loses_its_route_and_its_flows(cluster):
    moved, survivors = cluster.spread_flows()
    cluster.boxes[0].command("drain", "--no-wait")
    wait_for(lambda: cluster.next_hops() == {2}, "the withdrawal")
    assert all(map(echoes, survivors))
    with pytest.raises(ConnectionResetError):
        echoes(moved[0])  # the router sends it to the other box, which does not know it
    cluster.boxes[0].stop()


@pytest.mark.parametrize("victim", ["process", "host"])
def test_when_one_dies_the_other_takes_over_within_3_s(cluster, victim, record_property):
    _, survivors = cluster.spread_flows()
    began = time.monotonic()
    if victim == "process":
        cluster.boxes[0].process.kill()
    else:
        cluster.router.ip("link set host1 nomaster", "link set data1 nomaster")
    wait_for(cluster.serves_20_in_a_row, "new connections to succeed")
    took = time.monotonic() - began
    record_property("seconds_to_take_over", round(took, 2))
    assert took < 3
    assert cluster.next_hops() == {2} and all(map(echoes, survivors))
