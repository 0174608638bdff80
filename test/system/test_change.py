"""Reload, drain, and a worker that stops."""
import json
import os
import select
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from operating import METRICS, echoes, http_get, json_lines, thread_stopped
from rig import ACELINE, Appliance, Nginx, proxy, terminate, wait_for

ECHO = terminate("198.18.0.1:7", "echo", name="echo")


def test_100_reloads_under_load_lose_no_byte(network):
    servers = [Nginx(network.server, port) for port in (8080, 8081)]
    content = [server.publish("file", 300_000) for server in servers][0].read_bytes()
    queues = ["fq-codel", "codel", "dualpi2", "pie", "fifo"]

    def config(n):
        pool = ["198.18.1.2:8080", "198.18.1.2:8081"][n % 3 == 0:]
        extra = [terminate(f"198.18.0.1:{1000 + n}", "discard")]
        return network.config(
            [proxy("198.18.0.1:80", *pool, name="web", client="access"), ECHO] + extra,
            lan={"egress": {"rate": f"{100 + n}Mbit", "aqm": queues[n % len(queues)]}},
            profiles={"access": {"congestion": ["cubic", "reno"][n % 2], "initial_window": 4 + n % 7}})

    box = network.appliance([ECHO], workers=2)
    box.write_config(config(0))
    box.command("reload")
    finished = threading.Event()
    rounds = [0] * 4

    def download(reader):
        while (line := reader.readline()) != b"\r\n":
            assert line, "the connection was closed"
        return reader.read(len(content)) == content

    def work(index):
        """Keeps one connection through all reloads, except for the last worker, which keeps none."""
        while not finished.is_set():
            flow = network.client.connect("198.18.0.1", 80 if index else 7)
            with flow, flow.makefile("rb") as reader:
                while not finished.is_set():
                    if index:
                        flow.sendall(b"GET /file HTTP/1.1\r\nHost: test\r\n\r\n")
                    assert download(reader) if index else echoes(flow, 50_000)
                    rounds[index] += 1
                    if index == 3:
                        break

    with ThreadPoolExecutor(4) as pool:
        workers = [pool.submit(work, index) for index in range(4)]
        try:
            for n in range(1, 101):
                before = sum(rounds)
                box.write_config(config(n))
                assert json.loads(box.command("reload", "--json").stdout) == {"changed": True}
                wait_for(lambda: sum(rounds) > before or any(worker.done() for worker in workers), "traffic")
        finally:
            finished.set()
        for worker in workers:
            worker.result()
    assert min(rounds) > 1
    stats = box.stats()
    assert stats["counters"]["control"]["reloads"] == 101
    assert stats["ports"][0]["egress"]["rate_bits_per_second"] == 200_000_000
    network.client.connect("198.18.0.1", 1100).close()
    with pytest.raises(ConnectionRefusedError):
        network.client.connect("198.18.0.1", 1099)
    box.stop()


def test_a_refused_file_leaves_the_old_one_running(network):
    box = network.appliance([ECHO], control=METRICS)
    flow = network.client.connect("198.18.0.1", 7)
    other = terminate("198.18.0.1:9", "discard")
    for config, cause in [
            (network.config([other], lan={"egress": {"rate": 50}}), "ports[0].egress.rate: '50' has no unit"),
            (network.config([other], wan={"mtu": 1400}), "ports[1].mtu: changing this needs a restart"),
            (network.config([other], control={"flow_log": "/missing/log"}), "control.flow_log: cannot write"),
            (network.config([other], control={"metrics": "198.18.0.1:9464"}), "metrics: cannot listen")]:
        box.write_config(config)
        refused = box.command("reload", check=False)
        assert refused.returncode == 2 and cause in refused.stderr
        assert echoes(flow) and echoes(network.client.connect("198.18.0.1", 7))
        assert "aceline_last_reload_failed 1" in http_get(network.middle, "/metrics")[1]
    box.process.popen.send_signal(signal.SIGHUP)
    box.process.wait_for_output("the earlier settings stay in effect")

    box.write_config(network.config([other], control={"metrics": "127.0.0.1:9465"}))
    box.process.popen.send_signal(signal.SIGHUP)
    box.process.wait_for_output("reloaded")
    assert "aceline_last_reload_failed 0" in http_get(network.middle, "/metrics", 9465)[1]
    network.client.connect("198.18.0.1", 9).close()
    assert echoes(flow), "a flow outlives its service"


def test_a_reload_adds_an_address(network):
    box = network.appliance([ECHO])
    box.write_config(network.config([terminate("198.18.0.5:7", "echo")],
                                    lan={"addresses": ["198.18.0.1/24", "198.18.0.5/24"]}))
    box.command("reload")
    assert echoes(network.client.connect("198.18.0.5", 7))


def test_a_reload_rotates_the_flow_log(network):
    log = network.lab.directory / "flows.json"
    box = network.appliance([ECHO], workers=2, control={"flow_log": str(log)})
    with network.client.connect("198.18.0.1", 7) as flow:
        assert echoes(flow, 1234)
        port = flow.getsockname()[1]
    [line] = wait_for(lambda: json_lines(log), "a line in the flow log")
    assert (line["service"], line["client"]["remote"]) == ("echo", f"198.18.0.2:{port}")
    assert line["client"]["bytes_received"] == 1234 and line["close_reason"] and line["closed_at"]

    log.rename(log.with_suffix(".1"))
    box.command("reload")
    with network.client.connect("198.18.0.1", 7) as flow:
        assert echoes(flow, 99)
        box.stop()
    assert [line["client"]["bytes_received"] for line in json_lines(log)] == [99]


def test_drain_refuses_new_flows_and_exits_after_the_last(network):
    box = network.appliance([ECHO], workers=2, control=METRICS)
    flow = network.client.connect("198.18.0.1", 7)
    assert echoes(flow)
    wait_for(lambda: http_get(network.middle, "/healthz") == (200, "ok\n"), "the links to be reported up")
    drain = network.lab.start([ACELINE, "drain", "--json", "-t", "5min", "--socket", box.socket], "drain")
    wait_for(lambda: http_get(network.middle, "/healthz") == (503, "draining\n"), "the drain")
    box.command("reload")
    with pytest.raises(ConnectionRefusedError):
        network.client.connect("198.18.0.1", 7)
    assert echoes(flow) and drain.running()
    flow.close()
    assert (drain.wait(), box.process.wait()) == (0, 0)
    assert json.loads(drain.output()) == {"flows": 1, "flows_reset": 0}
    assert not box.socket.exists()


def test_drain_resets_what_is_left_at_its_limit(network):
    box = network.appliance([ECHO])
    flow = network.client.connect("198.18.0.1", 7)
    assert echoes(flow)
    assert box.command("drain", "--timeout", "5", check=False).returncode == 2
    assert "open flows: 1" in box.command("drain", "--no-wait").stdout
    assert "reset: 1" in box.command("drain", "--timeout", "200ms").stdout
    assert box.process.wait() == 0
    with pytest.raises(ConnectionResetError):
        flow.recv(1)
    gone = box.command("stats", check=False)
    assert gone.returncode == 1 and "is it running" in gone.stderr


def test_a_stuck_worker_fails_the_health_check_and_starves_the_watchdog(network):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(network.lab.directory / "notify"))
        systemd.settimeout(60)
        told = {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "10000000"}
        config = network.config([ECHO], control=METRICS)
        box = Appliance(network.middle, config, workers=2, env={**os.environ, **told})
        assert [systemd.recv(100) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]

        def is_fed():
            """Reads what has come, and then waits for five of the appliance's ticks."""
            while select.select([systemd], [], [], 0)[0]:
                systemd.recv(100)
            return bool(select.select([systemd], [], [], 0.5)[0])

        with thread_stopped(box.process.pid, "worker-1"):
            wait_for(lambda: not is_fed() and "does not answer" in box.process.output(), "the silence")
            assert http_get(network.middle, "/healthz") == (503, "a worker does not answer\n")
            assert not is_fed()
            assert box.command("reload", check=False).returncode == 1
        wait_for(is_fed, "the watchdog to be fed again")
        assert http_get(network.middle, "/healthz")[0] == 200
