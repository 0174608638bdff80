"""`run` and `ports` against devices: starting, stopping, links and what is missing."""
import contextlib
import json
import os
import re
import signal
import socket
import time
from pathlib import Path

import pytest

from operating import METRICS, http_get
from rig import ACELINE, PATIENCE, ROOT, Appliance, Nginx, af_packet, proxy, run, sha256, terminate, wait_for

WEB = [proxy("198.18.0.1:80", "198.18.1.2:8080")]
ECHO = [terminate("198.18.0.1:7", "echo")]
EXPERIMENTAL = 0x88b5  # an EtherType
FRAME = bytes.fromhex("020000000002" "020000000001" "88b5") + bytes(50)


def one_port(device, **keys):
    return {"ports": [{"name": "lan", "device": device, "addresses": ["198.18.0.1/24"], **keys}],
            "services": ECHO}


def bridge(lan, wan, **keys):
    return {"ports": [{"name": "lan", "device": lan}, {"name": "wan", "device": wan}],
            "inline": {"between": ["lan", "wan"], **keys}}


def raw_socket(host):
    with host.entered():
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    raw.bind(("eth0", EXPERIMENTAL))
    raw.settimeout(PATIENCE)
    return raw


def check_echo(host):
    with host.connect("198.18.0.1", 7) as connection:
        connection.sendall(b"hello")
        assert connection.recv(5) == b"hello"


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_resets_the_flows_and_exits_with_0(network, how):
    box = network.appliance(ECHO, workers=2)
    with network.client.connect("198.18.0.1", 7) as connection:
        wait_for(box.flows, "the flow")
        box.stop(how)
        with pytest.raises(ConnectionResetError):
            connection.recv(1)
    assert not box.socket.exists()


@pytest.mark.parametrize("config, advice", [
    (one_port(af_packet("absent0")), "there is no interface absent0"),
    (one_port("net_af_packet0"), "iface=NAME"),
    (one_port("net_imaginary0"), "librte-net-"),
    (one_port("ffff:ff:1f.7"), "`aceline ports` lists them"),
    (one_port(af_packet("lan0"), mtu=9000), "ip link set lan0 mtu 9000"),
    (one_port(af_packet("lan0"), offload={"tso": "on"}), "offload.tso: net_af_packet cannot"),
    (one_port(af_packet("lan0") + ",qpairs=2"), "give it fewer"),
    ({**one_port("net_null0"), "dpdk": {"workers": [os.cpu_count() + 50]}}, "is absent, offline"),
    ({**one_port("net_null0"), "dpdk": {"hugepages": "on"}, "limits": {"buffers": 60_000_000}},
     "setup-host --hugepages"),
], ids=["interface", "iface", "driver", "pci", "mtu", "offload", "queues", "cpu", "hugepages"])
def test_what_is_missing_comes_with_advice(network, config, advice):
    box = Appliance(network.middle, config, wait=False)
    assert box.process.wait() == 2
    assert advice in box.process.output()


def test_a_flapping_link_loses_no_byte_and_no_buffer(network):
    web = Nginx(network.server)
    original = web.publish("file", 8_000_000)
    box = network.appliance(WEB, workers=2, lan={"egress": {"rate": "50Mbit"}})
    copy = network.lab.directory / "copy"
    download = network.client.start(["curl", "-sS", "--noproxy", "*", "-o", copy, "http://198.18.0.1/file"])
    wait_for(box.flows, "the flow")
    # First the cable is pulled, and then our own interface goes down.
    for host, interface in (network.client, "eth0"), (network.middle, "lan0"):
        for state in "down", "up":
            host.ip(f"link set {interface} {state}")
            wait_for(lambda: box.port("lan")["link_up"] == (state == "up"), f"the link to be {state}")
    assert download.wait() == 0
    assert sha256(copy) == sha256(original)
    assert box.port("lan")["counters"]["nic"]["link_changes"] == 4
    box.wait_until_empty()
    box.stop()


def test_a_dead_link_does_not_stall_the_worker(network):
    """DPDK's af_packet driver would wait for ever once its ring is full."""
    box = Appliance(network.middle, bridge(af_packet("lan0"), af_packet("wan0"), propagate_link=False))
    network.server.ip("link set eth0 down")
    with raw_socket(network.client) as sender:
        def dropped_a_ringful():
            for _ in range(500):
                sender.send(FRAME)
            return box.port("wan")["counters"]["nic"]["drop_link_down"] > 2048
        wait_for(dropped_a_ringful, "drops")
        network.server.ip("link set eth0 up")
        wait_for(lambda: box.port("wan")["link_up"], "the link")
        with raw_socket(network.server) as receiver:
            sender.send(FRAME + b"new")
            while receiver.recv(2000) != FRAME + b"new":
                pass
    box.stop()


def test_the_kernels_drops_show_in_stats(network):
    box = network.appliance(ECHO, lan={"rx_descriptors": 128, "tx_descriptors": 128})
    box.process.popen.send_signal(signal.SIGSTOP)
    os.waitpid(box.process.pid, os.WUNTRACED)
    with raw_socket(network.client) as sender:
        for _ in range(200):
            sender.send(FRAME)
    box.process.popen.send_signal(signal.SIGCONT)
    assert box.port("lan")["counters"]["nic"]["drop_rx_ring_full"] >= 200 - 128
    box.stop()


def test_inline_passes_a_lost_link_on(network):
    def server_has_link():
        return "LOWER_UP" in network.server.ip("link show eth0")

    box = Appliance(network.middle, bridge(af_packet("lan0"), af_packet("wan0")))
    time.sleep(0.3)  # a link that was never seen up is given time to negotiate
    for state in "down", "up", "down":
        network.client.ip(f"link set eth0 {state}")
        wait_for(lambda: server_has_link() == (state == "up"), f"the far link to be {state}")
    box.stop()
    assert not server_has_link()


def test_two_appliances_cannot_share_a_state_file(lab):
    config = bridge("net_ring0", "net_ring1", state_file=str(lab.directory / "state/flows"))
    first = Appliance(lab.host("one"), config)
    second = Appliance(first.host, config, wait=False)
    assert second.process.wait() == 2
    assert "another appliance has it" in second.process.output()
    first.stop()


@pytest.mark.parametrize("device, workers", [("net_af_packet0,iface=lan0,qpairs=2", 3),
                                             ("net_af_xdp0,iface=lan0", 1)])
def test_other_ways_to_a_kernel_interface(network, device, workers):
    web = Nginx(network.server)
    box = network.appliance(WEB, workers, lan={"device": device})
    for _ in range(3):
        web.check_transfers(network.client, "http://198.18.0.1", 1_000_000)
    box.process.stop()


def test_a_tap(lab):
    host = lab.host("one")
    box = Appliance(host, one_port("net_tap0,iface=tap0", mac="02:00:00:00:00:01"), workers=2)
    host.ip("link set tap0 address 02:00:00:00:00:02", "address add 198.18.0.2/24 dev tap0")
    for _ in range(8):
        check_echo(host)
    box.stop()


def test_sleep_when_idle_gives_the_cpu_back(network):
    box = network.appliance(ECHO)
    tasks = Path(f"/proc/{box.process.pid}/task").iterdir()
    (worker,) = (task for task in tasks if (task / "comm").read_text() == "worker-0\n")
    naps = re.compile(r"\bvoluntary_ctxt_switches:\s*(\d+)")
    wait_for(lambda: int(naps.search((worker / "status").read_text())[1]) > 100, "the worker to sleep")
    check_echo(network.client)
    box.stop()


def test_ports_describes_a_vdev(lab):
    done = lab.host("one").run([ACELINE, "ports", "--json", "net_tap0", "net_imaginary0"], check=False)
    tap, imaginary = json.loads(done.stdout)["ports"]
    assert done.returncode == 1
    assert tap["driver"] == "net_tap" and "tso" in tap["offloads"] and "TSO off" in tap["choice"]
    assert "librte-net-" in imaginary["problem"]


@pytest.mark.parametrize("arguments", ["", "--bind", "--bind lo", "--hugepages lots", "--frobnicate"])
def test_setup_host_refuses_bad_usage(arguments):
    done = run(f"{ROOT}/scripts/setup-host {arguments}", check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr


def test_arp_the_control_socket_and_metrics_go_on_when_buffers_run_out(network):
    box = network.appliance([terminate("198.18.0.1:7", "echo")], limits={"buffers": 1024}, control=METRICS)
    with contextlib.ExitStack() as stuck:
        def ran_short():
            with contextlib.suppress(TimeoutError, ConnectionError):
                reader = stuck.enter_context(network.client.connect("198.18.0.1", 7))
                reader.settimeout(0.02)
                reader.sendall(bytes(20_000_000))
            return box.stats()["counters"]["service"]["refused_no_memory"] > 0

        wait_for(ran_short, "a client that never reads to be refused")
        network.client.ip("neighbour flush dev eth0")
        network.client.run("ping -c 1 -W 10 198.18.0.1")
        assert box.stats()["counters"]["tcp"]["buffers_held"] > 512
        status, text = http_get(network.middle, "/metrics")
        claimed = re.search(r"^aceline_worker_buffers_claimed_ratio\S* (\S+)", text, re.MULTILINE)
        assert status == 200 and float(claimed[1]) > 0.75  # where AcelineBuffersLow fires


@pytest.mark.parametrize("device", [af_packet("lan0"), "net_af_xdp0,iface=lan0"], ids=["af_packet", "af_xdp"])
def test_one_port_serves_on_when_the_interface_of_another_is_deleted(network, device):
    services = [terminate("198.18.0.1:19", "source"), terminate("198.18.1.1:80", "http")]
    box = network.appliance(services, lan={"device": device})
    with network.client.entered(), socket.create_connection(("198.18.0.1", 19), PATIENCE) as reader:
        assert reader.recv(1000)
        network.middle.ip("link delete lan0")
        assert len(network.server.curl("http://198.18.1.1/1000000", text=False).stdout) == 1_000_000
    assert box.port("wan")["link_up"]
    assert box.process.stop() == 0  # not box.stop(): af_xdp always keeps the buffers in its rings
