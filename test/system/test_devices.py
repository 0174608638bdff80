"""What goes wrong with devices and links, as far as virtual ones can show it."""
import json
import signal
import socket
import struct

import pytest

from operating import METRICS, http_get
from rig import ACELINE, PATIENCE, Appliance, af_packet, terminate, wait_for
from test_inline import SERVER, Wire

ECHO = [terminate("198.18.0.1:7", "echo")]


def port(device, **keys):
    return {"name": "lan", "device": device, "addresses": ["198.18.0.1/24"], **keys}


def test_a_frame_that_the_link_refuses_is_counted_and_stops_no_other(lab):
    wire = Wire(lab)
    wire.start()
    wire.server.ip("link set eth0 mtu 1400")
    with wire.server.entered():
        receiver = lab.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    with wire.client.entered():
        sender = lab.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    receiver.bind(("", 9))
    receiver.settimeout(PATIENCE)
    for burst in range(30):  # more than once round the ring
        for size in [1472] * 40 + [100]:
            sender.sendto(bytes([burst]) * size, (SERVER[0], 9))
        assert receiver.recv(2000) == bytes([burst]) * 100
    assert wire.box.port("wan")["counters"]["nic"]["drop_unsendable"] == 30 * 40
    wire.box.stop()


def test_a_port_that_takes_nothing_fails_the_health_check_until_it_does(lab):
    host = lab.appliance_host()
    device = f"net_memif0,socket={lab.directory}/memif.sock,socket-abstract=no,rsize=3,role="
    # Its ring is full after a few of the announcements for so many addresses.
    addresses = [f"198.18.0.{number}/24" for number in range(1, 40)]
    config = {"ports": [port(device + "server")], "services": ECHO, "control": METRICS}
    box = Appliance(host, config)
    peer = Appliance(lab.appliance_host("peer"), {
        "ports": [port(device + "client", addresses=["198.18.0.99/24"])],
        "services": [terminate("198.18.0.99:7", "echo")]})
    wait_for(lambda: http_get(host, "/healthz")[0] == 200, "the link")
    peer.process.popen.send_signal(signal.SIGSTOP)
    box.write_config({**config, "ports": [port(device + "server", addresses=addresses)]})
    box.command("reload")
    wait_for(lambda: "port lan takes no frames" in http_get(host, "/healthz")[1], "the stall to show")
    assert box.port("lan")["link_up"] and "takes no frames, though its link is up" in box.process.output()
    peer.process.popen.send_signal(signal.SIGCONT)
    wait_for(lambda: http_get(host, "/healthz")[0] == 200, "health")
    box.stop()


def test_addresses_are_announced_when_the_link_comes_up(network):
    def announcements():
        return box.port("lan")["counters"]["port"]["tx_packets"]

    box = Appliance(network.middle, {"ports": [port(af_packet("lan0"))], "services": ECHO})
    wait_for(lambda: announcements() >= 2, "both of the first announcements")
    network.client.ip("link set eth0 down")
    wait_for(lambda: not box.port("lan")["link_up"], "the link to go down")
    with network.client.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM,
                                                 socket.htons(0x0806)) as arp:
        arp.settimeout(PATIENCE)
        network.client.ip("link set eth0 up")
        sender, target = struct.unpack_from("14x4s6x4s", arp.recv(100))
    assert sender == target == socket.inet_aton("198.18.0.1")


def test_a_bond_starts_with_jumbo_frames(lab):
    bond = {"name": "lan", "bond": ["net_null0,no-rx=1", "net_null1,no-rx=1"], "mtu": 9000,
            "addresses": ["198.18.0.1/24"]}
    Appliance(lab.appliance_host(), {"ports": [bond], "services": ECHO, "limits": {"buffers": 1024}}).stop()


def test_af_xdp_says_that_it_reads_only_some_queues(network):
    network.middle.ip("link add many numrxqueues 4 numtxqueues 4 type veth peer name other",
                      "link set many up")
    network.middle.run("ethtool -L many rx 4")
    box = Appliance(network.middle, {"ports": [port("net_af_xdp0,iface=many")], "services": ECHO})
    assert "many has 4 receive queues" in box.process.output()
    assert "ethtool -L many rx 1" in box.process.output()


def test_zero_copy_memif_survives_chains_on_a_full_ring(lab):
    """The short ring is full most of the time, and retransmissions and resegmenting make chains."""
    mtu = 9000
    device = f"net_memif0,socket={lab.directory}/memif.sock,socket-abstract=no,role="
    load = lab.start([ACELINE, "bench", "bulk", "--client-device", device + "server", "--client-address",
                      "198.18.0.2/24", "--target", "198.18.0.1:7", "--direction", "both", "-n", 200,
                      "--mtu", mtu, "--hugepages", "off", "--duration", "1s", "--verify", "--warm-up", "0s",
                      "--ack-loss", "30%", "--timeout", "60s", "--json"], "bench")
    load.wait_until((lab.directory / "memif.sock").exists, "the memif socket")
    box = Appliance(lab.appliance_host(), {
        "dpdk": {"eal_arguments": ["--single-file-segments"]},
        "ports": [port(device + "client,zero-copy=yes,rsize=6", mtu=mtu)], "services": ECHO})
    assert load.wait() == 0, load.output()
    assert json.loads(load.output()[load.output().index("{"):])["per_second"]["gbit"] > 0
    if box.stats()["counters"]["offload"]["indirect_segments"] == 0:
        pytest.skip("no retransmission met a frame that was still in the ring, so no chain was sent")
