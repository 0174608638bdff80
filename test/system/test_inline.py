"""Inline mode between unmodified Linux hosts that share one subnet."""
import json
import random
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig import Appliance, Nginx, af_packet, endpoint, sha256, wait_for
from slow_links import SlowLinks

CLIENT = ("198.18.0.2", "2001:db8::2")
SERVER = ("198.18.0.9", "2001:db8::9")
SPLIT_PORTS = [5201, "8080-8089"]


def prefixes(addresses):
    return [f"{addresses[0]}/24", f"{addresses[1]}/64"]


def inline_config(lab, **keys):
    return {"ports": [{"name": name, "device": af_packet(f"{name}0")} for name in ("lan", "wan")],
            "inline": {"between": ["lan", "wan"], "intercept": [{"ports": SPLIT_PORTS}],
                       "state_file": str(lab.directory / "split-flows"), **keys}}


class Wire:
    """client eth0 --- lan0  middle  wan0 --- eth0 server"""

    def __init__(self, lab):
        self.lab = lab
        self.client, self.middle, self.server = lab.host("client"), lab.appliance_host(), lab.host("server")
        for host, interface, addresses in (self.client, "lan0", CLIENT), (self.server, "wan0", SERVER):
            lab.cable(host, "eth0", self.middle, interface)
            host.ip(*(f"address add {prefix} dev eth0" for prefix in prefixes(addresses)))
            host.sysctl("net.ipv4.tcp_ecn", 1)

    def start(self, workers=1):
        self.box = Appliance(self.middle, inline_config(self.lab), workers)

    def count(self, name):
        return self.box.stats()["counters"]["service"][name]

    def open(self, port, address=SERVER[0]):
        """Both ends of a new connection."""
        with self.server.listen(port) as listener:
            near = self.client.connect(address, port)
            far = listener.accept()[0]
        far.settimeout(near.gettimeout())
        return self.lab.cleanup.enter_context(near), self.lab.cleanup.enter_context(far)


@pytest.fixture(scope="module")
def wire(module_lab):
    made = Wire(module_lab)
    made.web = Nginx(made.server)
    made.start(workers=3)
    return made


@pytest.mark.parametrize("family", [0, 1], ids=["ipv4", "ipv6"])
def test_curl_is_split_and_the_server_logs_the_clients_address(wire, family):
    before = wire.count("split")
    wire.web.check_transfers(wire.client, f"http://{endpoint(SERVER[family], 8080)}", 2_000_000)
    assert wire.count("split") == before + 2
    assert f"{CLIENT[family]} - -" in wire.web.access_log.read_text().splitlines()[-1]


def test_each_end_sees_the_others_port_and_mac(wire):
    near, far = wire.open(8081)
    assert far.getpeername()[1] == near.getsockname()[1]
    mac = json.loads(wire.client.run("ip -json link show eth0").stdout)[0]["address"]
    assert mac in wire.server.ip(f"neighbour show {CLIENT[0]}")
    flow, = (flow for flow in wire.box.flows() if flow["client"]["local"].endswith(":8081"))
    assert flow["client"]["feedback"] == flow["server"]["feedback"] == "classic"


@pytest.mark.parametrize("options", ["--bytes 5M", "--bytes 5M --reverse --parallel 3"])
def test_iperf3(wire, options):
    server = wire.server.serve("iperf3 --server --one-off", 5201)
    result = json.loads(wire.client.run(f"iperf3 --json --client {SERVER[0]} {options}").stdout)
    assert result["end"]["sum_received"]["bytes"] > 0
    assert server.wait() == 0


@pytest.mark.parametrize("address", SERVER)
def test_ping_and_its_fragments_are_bridged(wire, address):
    assert "3 received" in wire.client.run(f"ping -c 3 -i 0.01 -s 4000 -W 30 {address}").stdout


def test_a_udp_stream_on_a_split_port_arrives_whole_and_in_order(wire):
    with wire.server.entered():
        receiver = socket.socket(type=socket.SOCK_DGRAM)
    with wire.client.entered():
        sender = socket.socket(type=socket.SOCK_DGRAM)
    with sender, receiver:
        receiver.bind(("", 8080))
        receiver.settimeout(30)
        for start in range(0, 1000, 20):
            burst = [b"%1200d" % number for number in range(start, start + 20)]
            for datagram in burst:
                sender.sendto(datagram, (SERVER[0], 8080))
            assert [receiver.recv(2000) for _ in burst] == burst


def test_refused_and_unreachable_look_as_they_would_without_us(wire):
    with pytest.raises(ConnectionRefusedError):
        wire.client.connect(SERVER[0], 8082)
    wire.server.sysctl("net.ipv4.ip_forward", 1)
    wire.server.ip("route add unreachable 198.19.0.0/24")
    wire.client.ip(f"route add 198.19.0.0/24 via {SERVER[0]}")
    with pytest.raises(OSError, match="No route to host"):
        wire.client.connect("198.19.0.1", 8082)
    assert wire.count("icmp_relayed") == 1


def test_fast_open_and_multipath_clients_fall_back_to_plain_tcp(wire):
    wire.client.sysctl("net.ipv4.tcp_fastopen", 5)  # data on the SYN, even without a cookie
    listener = wire.server.listen(8083)
    before = wire.count("split")
    for protocol in socket.IPPROTO_TCP, socket.IPPROTO_MPTCP:
        with wire.client.entered():
            try:
                near = socket.socket(proto=protocol)
            except OSError:
                pytest.skip("this kernel has no MPTCP")
        with near:
            near.sendto(b"early", socket.MSG_FASTOPEN, (SERVER[0], 8083))
            with listener.accept()[0] as far:
                far.settimeout(30)
                assert far.recv(5, socket.MSG_WAITALL) == b"early"
    assert wire.count("split") == before + 2


def test_a_download_begun_on_a_kernel_bridge_finishes_intact(lab):
    wire = Wire(lab)
    wire.middle.ip("link add bridge0 up type bridge", "link set lan0 master bridge0",
                   "link set wan0 master bridge0")
    original = Nginx(wire.server).publish("big", 30_000_000)
    copy = lab.directory / "copy"
    with wire.client.connect(SERVER[0], 8080) as near, near.makefile("rb") as response:
        near.sendall(b"GET /big HTTP/1.0\r\n\r\n")
        while response.readline() != b"\r\n":
            pass
        begun = response.read(1_000_000)
        wire.middle.ip("link delete bridge0")
        wire.start()
        copy.write_bytes(begun + response.read())
    assert sha256(copy) == sha256(original)
    assert wire.count("bridged_midstream") > 1000
    assert wire.count("split") == 0


def test_a_split_download_over_a_lossy_link_arrives_intact_under_auto(lab):
    client, middle, server = lab.host("client"), lab.appliance_host(), lab.host("server")
    links = SlowLinks(lab)
    links.add(client, "eth0", middle, "lan0", {"delay": 0.005}, {"delay": 0.005, "loss": 0.03})
    links.start()
    lab.cable(server, "eth0", middle, "wan0")
    for host, addresses in (client, CLIENT), (server, SERVER):
        host.ip(f"address add {prefixes(addresses)[0]} dev eth0")
    config = inline_config(lab)
    config["ports"][0]["egress"] = {"rate": "20Mbit"}
    box = Appliance(middle, config)
    data = random.Random(1).randbytes(500_000)
    listener = server.listen(8080)
    with client.connect(SERVER[0], 8080) as near, listener.accept()[0] as far:
        with ThreadPoolExecutor() as threads, near.makefile("rb") as stream:
            threads.submit(far.sendall, data)
            assert stream.read(len(data)) == data
        flow, = box.flows()
    assert flow["client"]["congestion"] == flow["server"]["congestion"] == "auto"
    assert flow["client"]["retransmissions"] > 0
    assert links.stop()["lost"] > 0


def test_a_server_whose_answers_go_round_us_still_works(lab):
    wire = Wire(lab)
    lab.cable(wire.client, "back0", wire.server, "back0")
    for host, interface in (wire.client, "back0"), (wire.server, "eth0"):
        host.sysctl("net.ipv4.conf.all.rp_filter", 0)
        host.sysctl(f"net.ipv4.conf.{interface}.rp_filter", 0)
    wire.server.ip(f"route add {CLIENT[0]} dev back0")
    wire.start()
    web = Nginx(wire.server)
    for ecn in 0, 1:
        wire.client.sysctl("net.ipv4.tcp_ecn", ecn)
        web.check_transfers(wire.client, f"http://{SERVER[0]}:8080", 500_000)
    assert wire.count("bridged_one_way") == 4


def test_after_a_crash_split_flows_are_reset_and_bridged_ones_go_on(lab):
    wire = Wire(lab)
    wire.start(workers=2)
    split = [*wire.open(8084), *wire.open(8085, SERVER[1])]
    bridged_near, bridged_far = wire.open(9000)
    wire.box.process.stop(signal.SIGKILL)
    wire.start(workers=3)
    for silent_end in split:
        with pytest.raises(ConnectionResetError):
            silent_end.recv(1)
    bridged_near.sendall(b"!")
    assert bridged_far.recv(1) == b"!"
    wait_for(lambda: wire.count("orphans") == 0, "the record to be cleared")


def test_linux_7_gets_accecn_from_a_server_that_has_no_ecn(linux7, lab):
    middle, server = lab.appliance_host(), lab.host("server")
    client = linux7.plug(middle, "lan0", prefixes(CLIENT))
    lab.cable(server, "eth0", middle, "wan0")
    server.ip(f"address add {prefixes(SERVER)[0]} dev eth0")
    server.sysctl("net.ipv4.tcp_ecn", 0)
    box = Appliance(middle, inline_config(lab))
    for port, feedback in (9000, "off"), (8080, "accecn"):
        listener = server.listen(port)
        near = client.connect(SERVER[0], port)
        far = lab.cleanup.enter_context(listener.accept()[0])
        with ThreadPoolExecutor() as pool:
            pool.submit(far.sendall, bytes(300_000))
            assert near.receive(300_000)[0] == 300_000
        assert near.info()["feedback"] == feedback
    flow, = box.flows()
    assert (flow["client"]["feedback"], flow["server"]["feedback"]) == ("accecn", "off")
    assert near.info()["received"]["ect0_bytes"] >= 300_000


def test_the_same_addresses_and_ports_in_two_vlans_and_a_stacked_one_stay_apart(linux7, lab):
    middle = lab.appliance_host()
    client, server = linux7.plug(middle, "lan0"), linux7.plug(middle, "wan0")
    box = Appliance(middle, inline_config(lab))
    client.sysctl("net.ipv4.ip_local_port_range", "40000 40000")
    for host in client, server:
        host.ip("link add link eth0 name seven up type vlan id 7",
                "link add link eth0 name eight up type vlan id 8",
                "link add link seven name stacked up type vlan id 9")
    for vlan in "seven", "eight", "stacked":
        for host, address in (client, CLIENT[0]), (server, SERVER[0]):
            host.ip(f"address add {address}/24 dev {vlan}")
        listener = server.listen(8080)
        near = client.connect(SERVER[0], 8080)
        far = listener.accept()
        assert far.send(10_000) == near.receive(10_000)[1]
        # The hosts forget the connection, while the appliance keeps its flow.
        for host in client, server:
            host.ip(f"address flush dev {vlan}")
            host.run("ss --kill --tcp --all")
        for opened in listener, near, far:
            opened.close()
    assert [flow["client"]["remote"] for flow in box.flows()] == [f"{CLIENT[0]}:40000"] * 3
