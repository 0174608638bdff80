"""Real applications on the host's kernel, through the proxy."""
import concurrent.futures
import json
import random
import socket
import struct

import pytest

from conftest import require_root
from rig import Appliance, Lab, Nginx, ProxyNetwork, endpoint, proxy, terminate

V4, V6 = "198.18.0.1", "2001:db8::1"
SERVER_V4, SERVER_V6 = "198.18.1.2", "2001:db8:1::2"
TO_SOCKET, ECHO, SOURCE, HTTP = 4000, 7, 19, 8000

# Port 80 keeps the family, and port 81 changes it.
SERVICES = [proxy(endpoint(ours, port), endpoint(theirs, server_port))
            for ours, same, other in ((V4, SERVER_V4, SERVER_V6), (V6, SERVER_V6, SERVER_V4))
            for port, theirs, server_port in ((80, same, 8080), (81, other, 8080), (5201, same, 5201))]
SERVICES += [proxy(endpoint(V4, TO_SOCKET), endpoint(SERVER_V4, TO_SOCKET)),
             terminate(endpoint(V4, ECHO), "echo"), terminate(endpoint(V4, SOURCE), "source"),
             terminate(endpoint(V4, HTTP), "http")]


class Site(ProxyNetwork):
    def __init__(self, lab, workers=1, **mtus):
        super().__init__(lab, **mtus)
        self.web = Nginx(self.server)
        self.box = self.appliance(SERVICES, workers)

    def check_transfers(self, address, port=80, size=3_000_000):
        self.web.check_transfers(self.client, f"http://{endpoint(address, port)}", size)

    def connected_pair(self):
        with self.server.listen(TO_SOCKET) as listener:
            client = self.client.connect(V4, TO_SOCKET)
            server, _ = listener.accept()
        server.settimeout(client.gettimeout())
        return client, server


@pytest.fixture(scope="module", params=[1, 3], ids=["1-worker", "3-workers"])
def running(request):
    require_root()
    with Lab() as lab:
        site = Site(lab, request.param)
        yield site
        site.box.stop()


@pytest.fixture
def site(running):
    """After each test, the appliance must be as empty as it began."""
    yield running
    print(running.lab.logs())
    running.box.wait_until_empty()


def read_all(connection):
    with connection.makefile("rb") as stream:
        return stream.read()


@pytest.mark.parametrize("address", [V4, V6])
@pytest.mark.parametrize("port", [80, 81], ids=["same-family", "other-family"])
def test_curl_and_nginx(site, address, port):
    site.check_transfers(address, port)


@pytest.mark.parametrize("address", [V4, V6])
def test_iperf3_in_both_directions(site, address):
    for direction in "", "--reverse":
        server = site.server.serve("iperf3 --server --one-off", 5201)
        done = site.client.run(f"iperf3 --client {address} --bytes 50M --parallel 4 --json {direction}")
        report = json.loads(done.stdout)
        assert "error" not in report and server.wait() == 0
        assert len(report["end"]["streams"]) == 4
        assert report["end"]["sum_received"]["bytes"] > 0


@pytest.mark.parametrize("address", [V4, V6])
def test_two_percent_loss_each_way_on_both_legs(site, address):
    hosts = site.client, site.server
    for host in hosts:
        host.nft("""table netdev loss {
            counter lost {}
            chain in { type filter hook ingress device eth0 priority 0; jump lose; }
            chain out { type filter hook egress device eth0 priority 0; jump lose; }
            chain lose { meta l4proto tcp numgen random mod 100 < 2 counter name lost drop; }
        }""")
    try:
        site.check_transfers(address, size=2_000_000)
        for host in hosts:
            listing = json.loads(host.run("nft --json list counter netdev loss lost").stdout)
            assert listing["nftables"][1]["counter"]["packets"] > 10
    finally:
        for host in hosts:
            host.nft("delete table netdev loss")


@pytest.mark.parametrize("lan_mtu, wan_mtu, workers", [(9000, 1500, 1), (1280, 9000, 3)])
def test_different_mtus_on_the_legs(lab, lan_mtu, wan_mtu, workers):
    site = Site(lab, workers, lan_mtu=lan_mtu, wan_mtu=wan_mtu)
    for address in V4, V6:
        site.check_transfers(address)
    for port in site.box.stats()["ports"]:
        assert port["counters"]["nic"]["drop_tx_error"] == 0
    site.box.stop()


def test_every_buffer_is_back_after_10000_connections(site):
    body = site.web.publish("small", 3000).read_bytes()
    assert site.box.stats()["counters"]["buffers"]["in_use"] == 0

    def fetch(count):
        with site.client.entered():
            for _ in range(count):
                with socket.create_connection((V4, 80), 60) as connection:
                    connection.sendall(b"GET /small HTTP/1.0\r\n\r\n")
                    assert read_all(connection).endswith(body)
        return count

    with concurrent.futures.ThreadPoolExecutor(20) as threads:
        assert sum(threads.map(fetch, [500] * 20)) == 10_000
    site.box.wait_until_empty()


def test_flows_shows_what_each_leg_negotiated(site):
    site.server.sysctl("net.ipv4.tcp_ecn", 0)
    client, server = site.connected_pair()
    site.server.sysctl("net.ipv4.tcp_ecn", 1)
    with client, server:
        (flow,) = site.box.flows()
        assert (flow["client"]["feedback"], flow["server"]["feedback"]) == ("classic", "off")
        assert flow["client"]["remote"] == endpoint(*client.getsockname())


def test_a_half_close_crosses_as_one(site):
    client, server = site.connected_pair()
    with client, server:
        client.sendall(b"question")
        client.shutdown(socket.SHUT_WR)
        assert read_all(server) == b"question"
        server.sendall(b"answer")
        server.close()
        assert read_all(client) == b"answer"


def test_a_reset_crosses_as_one(site):
    client, server = site.connected_pair()
    server.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    server.close()
    with client, pytest.raises(ConnectionResetError):
        client.recv(1)


def test_a_refusal_crosses_as_one(site):
    with pytest.raises(ConnectionRefusedError):
        site.client.connect(V4, TO_SOCKET)


def test_a_reader_that_stops_stops_the_writer(site):
    client, server = site.connected_pair()
    with client, server:
        server.settimeout(0.5)
        written = 0
        with pytest.raises(TimeoutError):
            while written < 200_000_000:
                written += server.send(bytes(65536))
        assert site.box.stats()["counters"]["buffers"]["in_use"] > 0
        server.close()
        assert len(read_all(client)) == written


def test_terminating_services(site):
    message = random.Random(1).randbytes(1_000_000)
    with site.client.connect(V4, ECHO) as echo, concurrent.futures.ThreadPoolExecutor() as threads:
        echoed = threads.submit(read_all, echo)
        echo.sendall(message)
        echo.shutdown(socket.SHUT_WR)
        assert echoed.result() == message
    with site.client.connect(V4, SOURCE) as source, source.makefile("rb") as stream:
        assert len(stream.read(1_000_000)) == 1_000_000
    fetched = site.client.curl("--output", "/dev/null", "--write-out", "%{size_download}",
                               f"http://{V4}:{HTTP}/123456")
    assert fetched.stdout == "123456"


@pytest.mark.parametrize("address", [V4, V6])
def test_it_answers_ping(site, address):
    site.client.run(f"ping -c 1 -w 30 {address}")


def test_a_server_behind_a_gateway(network):
    network.server.ip("address add 198.19.0.2/32 dev lo", "address add 2001:db8:2::2/128 dev lo")
    network.server.sysctl("net.ipv4.conf.all.arp_ignore", 1)
    web = Nginx(network.server)
    services = [proxy(endpoint(V4, 80), "198.19.0.2:8080"), proxy(endpoint(V4, 81), "[2001:db8:2::2]:8080")]
    box = Appliance(network.middle, network.config(services, wan={"gateway": SERVER_V4},
                                                   routes=[{"to": "2001:db8:2::/48", "via": SERVER_V6}]))
    for port in 80, 81:
        web.check_transfers(network.client, f"http://{V4}:{port}", 100_000)
    box.stop()
