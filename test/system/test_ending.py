"""When flows must end, both ends and the neighbours are told."""
import json
import os
import resource
import select
import signal
import socket

import pytest

from rig import Appliance, proxy, wait_for
from test_inline import SERVER, Wire, inline_config

FLOWS = int(os.environ.get("ACELINE_ENDING_FLOWS", 3000))
LIMITS = {"flows": 2 * FLOWS}


def open_flows(lab, client, address, listener):
    """Both ends of each."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    ends = []
    with client.entered():
        while len(ends) < 2 * FLOWS:
            batch = [lab.cleanup.enter_context(socket.socket()) for _ in range(100)]
            for near in batch:
                near.setblocking(False)
                near.connect_ex((address, 8080))
            ends += batch + [lab.cleanup.enter_context(listener.accept()[0]) for _ in batch]
    wait_for(lambda: count_with(select.POLLOUT, ends) == len(ends), "the handshakes")
    return ends


def count_with(event, ends):
    watched = select.poll()
    for end in ends:
        watched.register(end, event)
    return sum(bool(events & event) for _, events in watched.poll(0))


def has_carrier(host):
    return "LOWER_UP" in host.ip("link show eth0")


@pytest.mark.parametrize("rate", ["unlimited", "5Mbit"])
def test_a_drain_resets_every_end_with_two_workers(network, rate):
    box = network.appliance([proxy("198.18.0.1:8080", "198.18.1.2:8080")], workers=2, limits=LIMITS)
    ends = open_flows(network.lab, network.client, "198.18.0.1", network.server.listen(8080))
    box.write_config(network.config(box.config["services"], lan={"egress": {"rate": rate, "limit": 256}},
                                    limits=LIMITS))
    box.command("reload")
    result = json.loads(box.command("drain", "--json", "--timeout", "1ms").stdout)
    assert result == {"flows": FLOWS, "flows_reset": FLOWS}
    assert box.process.wait() == 0
    wait_for(lambda: count_with(select.POLLERR, ends) == len(ends), "every end to be reset", 10)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=["crash", "stop"])
def test_every_end_of_many_split_flows_is_reset(lab, how):
    wire = Wire(lab)
    wire.box = Appliance(wire.middle, {**inline_config(lab), "limits": LIMITS}, workers=2)
    ends = open_flows(lab, wire.client, SERVER[0], wire.server.listen(8080))
    wire.box.process.stop(how)
    if how == signal.SIGKILL:
        wire.box.start()
    wait_for(lambda: count_with(select.POLLERR, ends) == len(ends), "every end to be reset", 30)


def test_the_links_go_down_with_the_appliance_and_every_start_raises_them(lab):
    wire = Wire(lab)
    wire.start()
    wire.box.command("drain")
    assert wire.box.process.wait() == 0
    assert not has_carrier(wire.client) and not has_carrier(wire.server)

    wire.start()
    wire.open(8080)
    wait_for(lambda: all(port["link_up"] for port in wire.box.stats()["ports"]), "the links")
    wire.server.ip("link set eth0 down")
    wait_for(lambda: not has_carrier(wire.client), "the loss to be passed on")
    wire.box.process.stop(signal.SIGKILL)
    wire.server.ip("link set eth0 up")

    wire.box = Appliance(wire.middle, inline_config(lab, propagate_link=False))
    wire.open(8081)
    wire.box.stop()
    assert has_carrier(wire.client) and has_carrier(wire.server)
