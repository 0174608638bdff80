"""Pools, the PROXY protocol, `terminate: http` and the IP layer, against nginx, curl and the kernel."""
import re
from collections import Counter
from pathlib import Path

import pytest

from rig import Appliance, Nginx, ProxyNetwork, af_packet, endpoint, proxy, terminate, wait_for

FRONTS = {"198.18.0.1": "198.18.0.2", "2001:db8::1": "2001:db8::2"}  # and the client's address at each
VERSIONS = {"v1": 81, "v2": 82}


@pytest.fixture(scope="module")
def site(module_lab):
    site = ProxyNetwork(module_lab)
    Nginx(site.server, 8080, "proxy_protocol",
          'return 200 "$proxy_protocol_addr $proxy_protocol_port $proxy_protocol_server_addr '
          '$proxy_protocol_server_port";')
    site.members = {port: Nginx(site.server, port, directives='return 200 "$server_port $remote_addr";')
                    for port in (8081, 8082)}
    services = [proxy(endpoint(front, port), "198.18.1.2:8080", proxy_protocol=version)
                for front in FRONTS for version, port in VERSIONS.items()]
    services.append(proxy("198.18.0.1:80", "198.18.1.2:8081", "198.18.1.2:8082", "198.18.1.2:8083",
                          sources=["198.18.1.1", "198.18.1.5"],
                          health={"interval": "100ms", "timeout": "20s"}))
    services.append(terminate("[::]:8000", "http"))
    site.box = site.appliance(services, workers=2, wan={"addresses": ["198.18.1.1/24", "198.18.1.5/24"]})
    return site


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("front", FRONTS)
def test_nginx_reads_the_proxy_header(site, front, version):
    port = VERSIONS[version]
    answer = site.client.curl("--write-out", " %{local_port}", f"http://{endpoint(front, port)}/").stdout
    *seen, own_port = answer.split()
    assert seen == [FRONTS[front], own_port, front, str(port)]


def test_a_pool_spreads_clients_and_loses_none_with_its_servers(site):
    def answers():
        urls = ["http://198.18.0.1/"] * 24
        output = site.client.curl("--header", "Connection: close", "--write-out", "\n", *urls).stdout
        return set(re.findall(r"(\d+) ::ffff:(\S+)", output))

    def servers_down():
        return {server["server"] for server in site.box.stats()["servers"] if not server["up"]}

    wait_for(lambda: servers_down() == {"198.18.1.2:8083"}, "the missing server to be marked down")
    ports, sources = map(set, zip(*answers()))
    assert ports == {"8081", "8082"}
    assert sources == {"198.18.1.1", "198.18.1.5"}
    site.members[8081].process.stop()
    assert {port for port, _ in answers()} == {"8082"}
    wait_for(lambda: "198.18.1.2:8081" in servers_down(), "the stopped server to be marked down")


def test_an_http_check_takes_out_a_server_that_answers_503_and_the_log_says_so(network):
    ailing = network.lab.directory / "ailing"
    for port in 8081, 8082, 8083:
        fails = f"if (-f {ailing}-{port}) {{ return 503; }}"
        Nginx(network.server, port, directives=f'{fails} return 200 "$server_port well";')
    service = proxy("198.18.0.1:80", "198.18.1.2:8081 weight=3", "198.18.1.2:8082", "198.18.1.2:8083 backup",
                    name="web", health={"interval": "50ms", "timeout": "20s", "http": "/", "expect": "well"})
    box = network.appliance([service])

    def spread():
        urls = ["http://198.18.0.1/"] * 8
        return Counter(network.client.curl("--header", "Connection: close", *urls).stdout.split(" well")[:-1])

    assert spread() == {"8081": 6, "8082": 2}
    for port, left in (8081, "8082"), (8082, "8083"):
        Path(f"{ailing}-{port}").touch()
        box.process.wait_for_output(f"service web: server 198.18.1.2:{port} is down: HTTP status 503")
        assert spread() == {left: 8}
    Path(f"{ailing}-8081").unlink()
    box.process.wait_for_output("service web: server 198.18.1.2:8081 is up")
    assert spread() == {"8081": 8}
    assert [(server["up"], server["weight"], server["backup"]) for server in box.stats()["servers"]] == [
        (True, 3, False), (False, 1, False), (True, 1, True)]


def test_curl_fetches_from_the_http_service_on_one_connection(site):
    urls = [f"http://[2001:db8::1]:8000/{size}" for size in (0, 1, 3000000)]
    arguments = [word for url in urls for word in ("--output", "/dev/null", url)]
    output = site.client.curl("--write-out", "%{size_download} %{num_connects}\n", *arguments).stdout
    assert output.splitlines() == ["0 1", "1 0", "3000000 0"]


def test_a_cold_ipv6_neighbour_connects_through_an_interface_that_filters(lab):
    """A macvlan drops the multicast that nobody asked for, as a NIC does."""
    client, middle = lab.host("client"), lab.appliance_host()
    lab.cable(client, "eth0", middle, "wire0")
    middle.ip("link add link wire0 name lan0 up type macvlan mode bridge")
    port = {"name": "lan", "device": af_packet("lan0"), "addresses": ["2001:db8::1/64"]}
    Appliance(middle, {"ports": [port], "services": [terminate("[2001:db8::1]:80", "http")]})
    assert "promiscuity 0" in middle.run("ip -details link show lan0").stdout
    client.ip("address add 2001:db8::2/64 dev eth0")
    client.curl("--output", "/dev/null", "http://[2001:db8::1]/1000")
