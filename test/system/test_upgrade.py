"""`aceline upgrade` between unmodified Linux hosts."""
import itertools
import json
import os
import shutil
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from operating import METRICS, echoes, http_get, json_lines
from rig import ACELINE, Appliance, Nginx, af_packet, proxy, run, terminate, wait_for
from test_inline import SERVER, Wire, inline_config

ECHO = terminate("198.18.0.1:7", "echo", name="echo")
SO_RCVBUFFORCE = 33


class Installed(Appliance):
    """It is started through a symbolic link, which a test can point at another program."""

    def start(self, wait=True, **options):
        self.path = self.host.lab.directory / "aceline"
        if not self.path.exists():
            self.install(ACELINE)
        self.process = self.host.start([self.path, "run", "-c", self.config_file], **options)
        self.process.wait_for_output("ready:")

    def install(self, program):
        self.path.unlink(missing_ok=True)
        self.path.symlink_to(Path(program).resolve())

    def install_script(self, text):
        script = self.host.lab.directory / "script"
        script.write_text(f"#!/bin/sh\n{text}\n")
        script.chmod(0o755)
        self.install(script)

    def upgrade(self, config=None, workers=None):
        self.workers = workers or self.workers
        if config is not None:
            self.write_config(config)
        outcome = json.loads(self.command("upgrade", "--json").stdout)
        assert outcome["flows_lost"] == 0
        return outcome

    def proc(self, name):
        return Path("/proc", str(self.process.pid), name)


def totals(box):
    """Every counter that /metrics has, but for those of single workers."""
    lines = http_get(box.host, "/metrics")[1].splitlines()
    samples = dict(line.rsplit(" ", 1) for line in lines if line and not line.startswith("#"))
    return {name: float(value) for name, value in samples.items()
            if "_total" in name and "worker=" not in name}


def under_load(jobs, steps):
    """Repeats each job on a thread of its own. Every job makes progress after each step."""
    finished = threading.Event()
    rounds = [0] * len(jobs)

    def repeat(index):
        while not finished.is_set():
            assert jobs[index]()
            rounds[index] += 1

    with ThreadPoolExecutor(len(jobs)) as pool:
        threads = [pool.submit(repeat, index) for index in range(len(jobs))]
        try:
            for step in [lambda: None, *steps]:
                step()
                before = list(rounds)
                wait_for(lambda: all(now > then + 1 for now, then in zip(rounds, before))
                         or any(thread.done() for thread in threads), "traffic")
        finally:
            finished.set()
        for thread in threads:
            thread.result()


def test_a_proxy_under_load_keeps_every_flow_and_total(network):
    server = Nginx(network.server, directives="keepalive_requests 1000000;")
    content = server.publish("file", 400_000).read_bytes()
    log = network.lab.directory / "flows.log"
    config = network.config([proxy("198.18.0.1:80", "198.18.1.2:8080", name="web"), ECHO],
                            lan={"egress": {"rate": "50Mbit"}}, control={**METRICS, "flow_log": str(log)})
    box = Installed(network.middle, config, workers=2)
    idle = [network.client.connect("198.18.0.1", 7) for _ in range(50)]
    descriptors = len(list(box.proc("fd").iterdir()))

    def download(flow):
        flow.sendall(b"GET /file HTTP/1.1\r\nHost: test\r\n\r\n")
        with flow.makefile("rb") as reader:
            while (line := reader.readline()) != b"\r\n":
                assert line, "the connection was closed"
            return reader.read(len(content)) == content

    def short_flow():
        with network.client.connect("198.18.0.1", 7) as flow:
            return echoes(flow, 100)

    def upgrade(changed, workers):
        before = totals(box)
        assert box.upgrade(changed, workers)["flows"] >= 55
        after = totals(box)
        assert {name: after[name] for name in before if after[name] < before[name]} == {}
        assert len(box.stats()["workers"]) == workers

    copy = shutil.copy(ACELINE, network.lab.directory / "next-release")
    box.install(copy)
    downloads = [network.client.connect("198.18.0.1", 80) for _ in range(4)]
    echo = network.client.connect("198.18.0.1", 7)
    reordered = {**config, "ports": config["ports"][::-1], "limits": {"flows": 1000}}
    under_load([*(lambda flow=flow: download(flow) for flow in downloads), lambda: echoes(echo, 50_000),
                short_flow, lambda: box.stats()["flows"] > 0],
               [lambda: upgrade(reordered, 3), lambda: upgrade(config, 1)])

    assert all(echoes(flow) for flow in idle)
    assert box.process.running() and box.proc("exe").resolve() == Path(copy)
    assert box.proc(f"task/{box.process.pid}/children").read_text() == ""
    wait_for(lambda: len(list(box.proc("fd").iterdir())) <= descriptors, "descriptors to be closed")
    for flow in [*idle, *downloads, echo]:
        flow.close()
    box.wait_until_empty()
    counters = box.stats()["counters"]
    assert counters["control"]["upgrades"] == 2 and counters["service"]["flows_failed"] == 0
    box.stop()
    assert len(json_lines(log)) == counters["service"]["flows_opened"]


def test_split_flows_under_load_are_kept_and_stay_on_record(lab):
    wire = Wire(lab)
    box = Installed(wire.middle, inline_config(lab))
    flows = [wire.open(8080, address) for address in SERVER] + [wire.open(9000)]

    def both_ways(near, far):
        def arrives(source, sink, sent):
            source.sendall(sent)
            with sink.makefile("rb") as reader:
                return reader.read(len(sent)) == sent
        return arrives(near, far, os.urandom(30_000)) and arrives(far, near, os.urandom(30_000))

    under_load([lambda ends=ends: both_ways(*ends) for ends in flows],
               [lambda: box.upgrade(inline_config(lab), workers=2)])
    assert box.stats()["flows"] == 2 and box.stats()["counters"]["service"]["orphans_probed"] == 0
    assert run(["flock", "--nonblock", lab.directory / "split-flows", "true"], check=False).returncode == 1

    box.process.stop(signal.SIGKILL)
    box.start()
    for end in [*flows[0], *flows[1]]:
        with pytest.raises(ConnectionResetError):
            end.recv(1)


def test_no_bridged_frame_is_lost(lab):
    """They are so few that no ring or socket can overflow, not even with those that pass twice."""
    wire = Wire(lab)
    box = Installed(wire.middle, inline_config(lab), workers=2)
    ends = []
    for host in wire.client, wire.server:
        with host.entered():
            ends.append(lab.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
    sender, receiver = ends
    receiver.bind(("", 9000))
    receiver.settimeout(20)
    receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 24)
    numbers, missing = itertools.count(), set()

    def keep_20_on_their_way():
        while len(missing) < 20:
            missing.add(datagram := b"%d" % next(numbers))
            sender.sendto(datagram, (SERVER[0], 9000))
        missing.discard(receiver.recv(100))
        time.sleep(0.0003)
        return True

    under_load([keep_20_on_their_way], [box.upgrade] * 3)
    while missing:
        missing.discard(receiver.recv(100))


def test_a_refusal_changes_nothing_and_says_why(network):
    config = network.config([ECHO])
    box = Installed(network.middle, config)
    flow = network.client.connect("198.18.0.1", 7)

    def refused(status, cause):
        done = box.command("upgrade", check=False)
        assert done.returncode == status and cause in done.stderr, done.stderr
        assert echoes(flow)

    for wrong, cause in [({**config, "limitz": {}}, "limitz"),
                         ({**config, "dpdk": {"workers": [1000]}}, "CPU 1000"),
                         ({"ports": config["ports"][1:], "services": [terminate("198.18.1.1:7", "echo")]},
                          "port lan has gone")]:
        box.write_config(wrong)
        refused(2, cause)
    box.write_config(config)
    box.install_script("exit 0")
    refused(1, "does not know how to take over")
    box.install_script("kill -KILL $$")
    refused(1, "signal 9")
    later = network.lab.directory / "later.snapshot"
    later.write_bytes(b"aceline snapshot" + (99).to_bytes(4, "little"))
    box.install_script(f'exec {ACELINE} check --config "$3" --snapshot {later}')
    refused(2, "the snapshot has version 99")
    box.path.unlink()
    refused(1, "No such file")
    assert box.process.output().count("ready:") == 1
    assert box.stats()["counters"]["control"]["failed_upgrades"] == 7

    box.install(ACELINE)
    box.command("drain", "--no-wait")
    refused(1, "draining")


def test_a_start_that_fails_goes_back_and_systemd_sees_a_reload(network):
    notices = network.lab.cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    notices.bind(str(network.lab.directory / "notify"))
    notices.settimeout(60)
    config = network.config([ECHO], control=METRICS)
    box = Installed(network.middle, config, env={**os.environ, "NOTIFY_SOCKET": notices.getsockname()})
    flow = network.client.connect("198.18.0.1", 7)
    box.write_config(network.config([ECHO], wan={"device": af_packet("absent0")}))
    done = box.command("upgrade", check=False)
    assert done.returncode == 2 and "there is no interface absent0" in done.stderr, done.stderr
    assert echoes(flow) and http_get(box.host, "/healthz")[0] == 200
    assert box.proc("comm").read_text() == "aceline\n"
    assert box.stats()["counters"]["control"]["failed_upgrades"] == 1
    states = (word for _ in iter(int, 1) for word in notices.recv(200).decode().split()
              if word.startswith(("READY", "RELOADING", "STOPPING")))
    assert [next(states) for _ in range(3)] == ["READY=1", "RELOADING=1", "READY=1"]
    box.stop()


@pytest.mark.parametrize("beside", [[], [{"name": "null", "device": "net_null0,no-rx=1"}]],
                         ids=["with a stand-in", "without"])
def test_a_tap_keeps_its_interface_and_its_flows(lab, beside):
    host = lab.host("one")
    tap = {"device": "net_tap0,iface=tap0", "mac": "02:00:00:00:00:01", "addresses": ["198.18.0.1/24"]}
    box = Installed(host, {"ports": [tap, *beside], "services": [ECHO]})
    host.ip("address add 198.18.0.2/24 dev tap0")
    flow = host.connect("198.18.0.1", 7)
    assert echoes(flow)
    assert box.upgrade()["flows"] == 1
    assert echoes(flow)
    box.stop()
    assert "tap0" not in host.ip("link show")
