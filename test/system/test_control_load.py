"""The control side stalls neither the workers nor itself."""
import contextlib
import fcntl
import os
import resource
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

from operating import METRICS, echoes, http_get, json_lines
from rig import ACELINE, Appliance, Nginx, proxy, terminate, wait_for

ECHO = terminate("198.18.0.1:7", "echo", name="echo")


def test_a_reload_and_a_scrape_of_10000_servers_cost_the_worker_little(network):
    def services(first_port):
        servers = [f"198.18.1.2:{port}" for port in range(first_port, first_port + 10_000)]
        return [ECHO, proxy("198.18.0.1:80", *servers, name="web", health={"interval": "1h"})]

    def cpu_seconds():
        with open(f"/proc/{box.process.pid}/stat") as stat:
            return sum(map(int, stat.read().split()[13:15])) / os.sysconf("SC_CLK_TCK")

    box = network.appliance([ECHO], control=METRICS)
    before = cpu_seconds()
    for first_port in 10_000, 15_000:
        box.write_config(network.config(services(first_port), control=METRICS))
        box.command("reload")
    metrics = http_get(network.middle, "/metrics")[1]
    assert metrics.count("\naceline_server_up{") == 10_000
    assert 'aceline_worker_longest_control_seconds{worker="0"}' in metrics
    [worker] = box.stats()["workers"]
    assert 0 < worker["longest_control_cpu_seconds"] < (cpu_seconds() - before) / 20


def test_every_kind_of_client_at_once_beside_traffic(network):
    """scripts/check-threads runs this one under ThreadSanitizer."""
    Nginx(network.server, directives="return 200;")
    control = {**METRICS, "flow_log": str(network.lab.directory / "flows.json")}

    def config(n):
        servers = [f"198.18.1.2:8080 weight={n + 1}", f"198.18.1.2:{9000 + n}"]
        web = proxy("198.18.0.1:80", *servers, name="web", balance="least-connections",
                    health={"interval": "50ms", "timeout": "20s", "fall": 1, "http": "/"})
        return network.config([ECHO, web], lan={"egress": {"rate": f"{100 + n}Mbit"}}, control=control)

    def reload(n):
        box.write_config(config(n))
        box.command("reload")
        box.process.wait_for_output(f"server 198.18.1.2:{9000 + n} is down")
        box.process.popen.send_signal(signal.SIGHUP)
        box.command("reload")

    def repeat(action):
        for n in range(1, 4):
            action(n)

    box = Appliance(network.middle, config(0), workers=3)
    flow = network.client.connect("198.18.0.1", 7)
    capture = network.lab.directory / "capture"
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(repeat, [
            reload, lambda _: network.client.curl("http://198.18.0.1/"), lambda _: (box.flows(), box.stats()),
            lambda _: box.command("capture", "--duration", "30ms", "--write", capture),
            lambda _: http_get(network.middle, "/metrics"),
            lambda _: http_get(network.middle, "/healthz?service=web")]))
    assert echoes(flow)
    assert box.stats()["servers"][0]["connections"] == 3
    box.stop()


def test_healthz_is_answered_in_a_burst_of_scrapers(network):
    network.appliance([ECHO], control=METRICS)
    wait_for(lambda: http_get(network.middle, "/healthz")[0] == 200, "the links to be reported up")
    with contextlib.ExitStack() as stack:
        scrapers = [stack.enter_context(network.middle.connect("127.0.0.1", 9464)) for _ in range(300)]
        for scraper in scrapers:
            scraper.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(lambda _: http_get(network.middle, "/healthz"), range(20))) == {(200, "ok\n")}
        assert {scraper.recv(12) for scraper in scrapers} == {b"HTTP/1.1 200"}


def test_a_signal_stops_it_while_standard_error_is_a_full_pipe(network):
    box = network.appliance([ECHO])
    box.stop()
    reader, writer = os.pipe()
    with open(reader, "rb"), open(writer, "wb", buffering=0) as pipe:
        pipe.write(bytes(fcntl.fcntl(pipe, fcntl.F_GETPIPE_SZ)))
        command = [*network.middle.prefix, ACELINE, "run", "-c", box.config_file]
        process = subprocess.Popen(command, stderr=pipe)
        network.lab.cleanup.callback(process.kill)
        wait_for(lambda: box.command("stats", check=False).returncode == 0, "the appliance")
        process.send_signal(signal.SIGTERM)
        assert process.wait(20) == 0


def test_the_flow_log_holds_only_whole_lines_after_a_full_disk(network):
    def close_a_flow():
        with network.client.connect("198.18.0.1", 7) as flow:
            assert echoes(flow)

    def allow_bytes(most):
        resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (most, resource.RLIM_INFINITY))

    log = network.lab.directory / "flows.json"
    log.write_text("{}\n" * 10_000)
    box = network.appliance([ECHO], control={"flow_log": str(log)})
    allow_bytes(log.stat().st_size + 100)
    close_a_flow()
    wait_for(lambda: box.stats()["counters"]["control"]["lost_flow_log_lines"] == 1, "the loss to be counted")
    allow_bytes(resource.RLIM_INFINITY)
    close_a_flow()
    box.stop()
    assert [line["service"] for line in json_lines(log)[10_000:]] == ["echo"]
