"""`device: kernel:IFACE` on veth pairs whose offloads are as the kernel made them."""
import random
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from guest import parse_tcp_info
from rig import Appliance, Nginx, endpoint, proxy, terminate, wait_for
from test_inline import CLIENT, SERVER, inline_config, prefixes
from wiretap import Wire

SOL_PACKET, PACKET_AUXDATA, PACKET_VNET_HDR, UDP_SEGMENT = 263, 8, 15, 103
AE, CWR, ACK, PSH = 0x100, 0x80, 0x10, 0x08


def inline_hosts(lab):
    client, middle, server = lab.host("client"), lab.appliance_host(), lab.host("server")
    for host, interface, addresses in (client, "lan0", CLIENT), (server, "wan0", SERVER):
        lab.cable(host, "eth0", middle, interface, offloads=True)
        host.ip(*(f"address add {prefix} dev eth0" for prefix in prefixes(addresses)))
    config = inline_config(lab)
    for port in config["ports"]:
        port["device"] = f"kernel:{port['name']}0"
    return client, server, Appliance(middle, config, workers=2)


@pytest.fixture(scope="module")
def wire(module_lab):
    return inline_hosts(module_lab)


def open_socket(host, *arguments):
    with host.entered():
        opened = host.lab.cleanup.enter_context(socket.socket(*arguments))
    opened.settimeout(30)
    return opened


def raw_socket(host):
    raw = open_socket(host, socket.AF_PACKET, socket.SOCK_RAW)
    raw.bind(("eth0", 3))
    return raw


def nic_drops(box):
    return {name: value for port in box.stats()["ports"] for name, value in port["counters"]["nic"].items()
            if name.startswith("drop_") and value}


def test_split_and_bridged_transfers_arrive_whole_and_survive_an_upgrade(wire):
    client, server, box = wire
    for port in 8080, 8100:
        web = Nginx(server, port)
        for address in SERVER:
            web.check_transfers(client, f"http://{endpoint(address, port)}", 2_000_000)
    counters = box.stats()["counters"]
    assert counters["service"]["split"] == 4
    assert min(counters["offload"][name] for name in ("lro_frames", "lro_frames_split", "tso_frames")) > 0
    assert "drop_rx_error" not in nic_drops(box) and "drop_unsendable" not in nic_drops(box)

    with server.listen(8081) as listener, client.connect(SERVER[0], 8081) as near:
        far = box.host.lab.cleanup.enter_context(listener.accept()[0])
        box.command("upgrade")
        near.sendall(b"x" * 30_000)
        assert far.makefile("rb").read(30_000) == b"x" * 30_000


@pytest.mark.parametrize("family, address", zip((socket.AF_INET, socket.AF_INET6), SERVER))
def test_udp_gets_its_checksum_and_is_cut_into_its_datagrams(wire, family, address):
    receiver, sender = (open_socket(host, family, socket.SOCK_DGRAM) for host in (wire[1], wire[0]))
    receiver.bind((address, 9000))
    data = random.Random(1).randbytes(10_501)
    sender.sendto(b"alone", (address, 9000))
    assert receiver.recv(2000) == b"alone"
    sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1000)
    sender.sendto(data, (address, 9000))
    assert [receiver.recv(20_000) for _ in range(11)] == [data[at:at + 1000] for at in range(0, 10_501, 1000)]


def test_tcp_in_vxlan_is_cut_inside_the_tunnel(wire):
    client, server, box = wire
    for host, remote, own in (client, SERVER[0], "198.19.0.2"), (server, CLIENT[0], "198.19.0.9"):
        if host.run(f"ip link add tunnel type vxlan id 5 remote {remote} dstport 4789 dev eth0 udpcsum",
                    check=False).returncode:
            pytest.skip("this kernel has no VXLAN")
        host.ip(f"address add {own}/24 dev tunnel", "link set tunnel up")
    Nginx(server, 8200).check_transfers(client, "http://198.19.0.9:8200", 1_000_000)
    assert "drop_rx_error" not in nic_drops(box)


@pytest.mark.parametrize("classic", [False, True], ids=["accecn", "classic"])
def test_a_bridged_super_segment_keeps_its_802_1ad_tag_its_mark_and_ace(wire, classic):
    sender, receiver = raw_socket(wire[0]), raw_socket(wire[1])
    sender.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
    receiver.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    link = bytes.fromhex("020000000009 020000000002 88a8a005 0800")
    ip = struct.pack("!BBHIBBH", 0x45, 3, 3040, 0x4000, 64, 6, 0) + bytes([198, 19, 1, 2, 198, 19, 1, 9])
    tcp = struct.pack("!HHIIHHI", 5000, 443, 100, 1, 0x5000 | AE | CWR | ACK | PSH, 1000, 0)
    virtio = struct.pack("BBHHHH", 1, 0x81 if classic else 1, 58, 1000, 38, 16)
    sender.send(virtio + link + ip + tcp + bytes(3000))
    seen = []
    while len(seen) < 3:
        frame, (aux,), *_ = receiver.recvmsg(4000, 100)
        if frame[:12] == link[:12]:
            assert struct.unpack_from("HH", aux[2], 16) == (0xa005, 0x88a8)
            assert (len(frame), frame[15]) == (1054, 3)
            seen.append(struct.unpack_from("!I4xH", frame, 38))
    later = 0x5000 | AE | ACK | (0 if classic else CWR)
    assert seen == [(100, later | CWR), (1100, later), (2100, later | PSH)]


def test_accecn_counts_are_exact_both_ways(lab):
    """The kernel cuts our super-segments on their way to the marks. Linux's own are marked whole."""
    client, middle, marker = lab.host("client"), lab.appliance_host(), Wire(lab)
    try:
        client.sysctl("net.ipv4.tcp_ecn", 3)
    except OSError:
        pytest.skip("this kernel has no AccECN")
    lab.cable(client, "eth0", marker.host, "left", offloads=True)
    lab.cable(marker.host, "right", middle, "lan0", offloads=True)
    middle.run("ethtool -K lan0 tso off")
    marker.join()
    marker.host.nft("".join(f"add rule netdev wire {side} meta length > 200 ip ecn != not-ect "
                            f"numgen inc mod {every} == 3 ip ecn set ce\n"
                            for side, every in (("left", 7), ("right", 30))))
    client.ip("address add 198.18.0.2/24 dev eth0")
    box = Appliance(middle, {"ports": [{"device": "kernel:lan0", "addresses": ["198.18.0.1/24"]}],
                             "services": [terminate("198.18.0.1:7", "echo")]})
    data = random.Random(2).randbytes(3_000_000)
    with client.connect("198.18.0.1", 7) as connection, ThreadPoolExecutor() as pool:
        pool.submit(connection.sendall, data)
        assert connection.makefile("rb").read(len(data)) == data
        wait_for(lambda: box.flows()[0]["client"]["in_flight"] == 0, "the last ACK")
        ours = box.flows()[0]["client"]
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 280)
    theirs = parse_tcp_info(info.ljust(280, b"\0"))
    assert ours["feedback"] == "accecn"
    assert theirs["reported"] == ours["received"] and ours["received"]["ce_packets"] > 0
    assert theirs["received"] == ours["reported"] and ours["reported"]["ce_packets"] > 0
    counted = box.stats()["counters"]["offload"]
    assert min(counted["lro_frames"], counted["tso_frames"], counted["tso_withheld"]) > 0


def test_one_interface_joins_two_vlans(lab):
    """A kernel may have no VLAN interfaces, so a raw socket plays the switch."""
    switch, middle = lab.host("switch"), lab.appliance_host()
    lab.cable(switch, "eth0", middle, "trunk0", offloads=True)
    config = inline_config(lab)
    for port, vlan in zip(config["ports"], (10, 20)):
        port.update(device="kernel:trunk0", vlan=vlan)
    box = Appliance(middle, config)
    raw = raw_socket(switch)
    raw.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    addresses, payload = bytes.fromhex("020000000009 020000000002"), b"\x88\xb5" + bytes(range(50))
    for tag in 30, 0xa000 | 10, 20:
        raw.send(addresses + struct.pack("!HH", 0x8100, tag) + payload)
    tags = set()
    while len(tags) < 2:
        frame, (aux,), *_ = raw.recvmsg(2000, 100)
        if frame == addresses + payload:
            tags.add(struct.unpack_from("H", aux[2], 16)[0])
    assert tags == {0xa000 | 20, 10}
    assert box.port("lan")["counters"]["nic"]["drop_other_vlan"] >= 1
    assert [box.port(name)["counters"]["port"]["rx_packets"] for name in ("lan", "wan")] == [1, 1]
    box.stop()


@pytest.mark.parametrize("port, cause", [({"device": "kernel:none0"}, "there is no interface none0"),
                                         ({"device": "kernel:lo"}, "not an Ethernet interface")])
def test_a_wrong_interface_is_named(lab, port, cause):
    config = {"ports": [{**port, "addresses": ["198.18.0.1/24"]}],
              "services": [proxy("198.18.0.1:80", "198.18.0.2:80")]}
    box = Appliance(lab.appliance_host(), config, wait=False)
    assert box.process.wait() == 2 and cause in box.process.output()
