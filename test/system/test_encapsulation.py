"""Inline mode inside PPPoE and MPLS, between Linux hosts, as tshark reads it."""
import json
import random
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import wrapper
from rig import ACELINE, Appliance
from test_inline import CLIENT, SERVER, inline_config, prefixes
from wiretap import Recorder, is_other_zero, tshark

WRAPPINGS = {
    "pppoe": ("88a80005" "81000007", {"session": 0x1234}, {"session": 0x1234}),
    "mpls": ("81000009", {"labels": [[100, 5, 9]]}, {"labels": [[16001, 1, 250], [24, 2, 3]]}),
}
SIZE = 300_000


def wrapped_host(lab, name, middle, interface, addresses, *wrapping):
    host = lab.host(name)
    lab.cable(host, "eth0", middle, interface, mtu=1508)  # Linux allows for one tag only
    host.sysctl("net.ipv6.conf.eth0.disable_ipv6", 1)
    host.start([sys.executable, wrapper.__file__, json.dumps(wrapping)]).wait_for_output("ready")
    host.ip(f"link set inner address {mac_of(addresses)} mtu 1492 up",
            *(f"address add {prefix} dev inner" for prefix in prefixes(addresses)))
    peer = SERVER if addresses == CLIENT else CLIENT
    host.ip(*(f"neighbour add {address} lladdr {mac_of(peer)} dev inner" for address in peer))
    host.sysctl("net.ipv4.tcp_ecn", 1)
    return host


def mac_of(addresses):
    return f"02:00:00:00:00:0{addresses[0][-1]}"


def download(client, server, address, port):
    data = random.Random(port).randbytes(SIZE)
    with server.listen(port) as listener, client.connect(address, port) as near, listener.accept()[0] as far:
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
        with ThreadPoolExecutor() as pool:
            pool.submit(far.sendall, data)
            assert near.makefile("rb").read(SIZE) == data


@pytest.mark.parametrize("kind", WRAPPINGS)
def test_bulk_is_held_to_its_plan_and_marked_and_a_light_flow_loses_nothing(lab, kind):
    tags, up, down = WRAPPINGS[kind]
    middle = lab.appliance_host()
    client = wrapped_host(lab, "client", middle, "lan0", CLIENT, tags, up, down)
    server = wrapped_host(lab, "server", middle, "wan0", SERVER, tags, down, up)
    config = inline_config(lab)
    plans = [{"prefix": prefix, "rate": "2Mbit"} for prefix in (f"{CLIENT[0]}/32", f"{CLIENT[1]}/128")]
    config["ports"][0]["egress"] = {"rate": "10Mbit", "subscribers": plans}
    box = Appliance(middle, config, workers=2)
    recorder = Recorder(client, "eth0")
    captured = lab.directory / "light.pcapng"
    capture = lab.start([ACELINE, "capture", "--socket", box.socket, "-w", captured, "udp port 9000"],
                        "capture")
    capture.wait_for_output("capturing")
    with client.entered():
        listener = lab.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    with server.entered():
        talker = lab.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    listener.bind(("", 9000))
    listener.settimeout(30)

    with ThreadPoolExecutor() as pool:
        began = time.monotonic()
        split, bridged, split_ipv6 = (pool.submit(download, client, server, address, port) for address, port
                                      in ((SERVER[0], 8080), (SERVER[0], 9000), (SERVER[1], 8081)))
        while not (split.done() and bridged.done()):
            talker.sendto(b"light", (CLIENT[0], 9000))
            assert listener.recv(100) == b"light"
            time.sleep(0.02)
        rate = 2 * SIZE * 8 / (time.monotonic() - began)
    for transfer in split, bridged, split_ipv6:
        transfer.result()
    print(f"{rate / 1e6:.2f} Mbit/s")
    assert rate < 2e6
    assert box.stats()["counters"]["service"]["split"] == 2
    capture.stop(signal.SIGINT)
    assert {frame["udp.dstport"] for frame in tshark(captured, "udp.dstport", only="frame")} == {"9000"}

    frames = tshark(recorder.stop(), "tcp.srcport", "ip.dsfield.ecn", "ip.checksum.status", "tcp.checksum",
                    "tcp.checksum_calculated", "_ws.malformed", "pppoe.payload_length.bad",
                    "mpls.label", "mpls.exp", "mpls.ttl", "pppoe.session_id",
                    only=f"tcp && eth.src == {mac_of(SERVER)}")
    assert len(frames) > 3 * SIZE / 1500
    for frame in frames:
        sums = frame["tcp.checksum"], frame["tcp.checksum_calculated"]
        assert sums[0] == sums[1] or is_other_zero(*sums)
        assert frame["ip.checksum.status"] in ("1", "")
        assert not frame["_ws.malformed"] and not frame["pppoe.payload_length.bad"]
        shim = frame["pppoe.session_id"], frame["mpls.label"], frame["mpls.exp"], frame["mpls.ttl"]
        assert shim == (("0x1234", "", "", "") if kind == "pppoe" else ("", "16001,24", "1,2", "250,3"))
    assert any(frame["ip.dsfield.ecn"] == "3" and frame["tcp.srcport"] == "9000" for frame in frames)
