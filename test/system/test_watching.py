"""Metrics, telemetry, `stats`, `flows`, `top` and `capture`, on one appliance that carries a download."""
import json
import os
import re
import shlex
import signal
import socket
import stat

import pytest

from operating import METRICS, Prometheus, alert_rules, echoes, http_get, monitoring_queries
from rig import ACELINE, Appliance, Nginx, ProxyNetwork, proxy, run, terminate, wait_for
from wiretap import is_other_zero


@pytest.fixture(scope="module")
def site(module_lab):
    network = ProxyNetwork(module_lab)
    Nginx(network.server).publish("file", 1000)
    services = [proxy("198.18.0.1:80", "198.18.1.2:8080", name="web"),
                proxy("198.18.0.1:81", "198.18.1.2:1", name="dead", health={"interval": "100ms"}),
                terminate("198.18.0.1:7", "echo", name="echo"),
                terminate("198.18.0.1:19", "source", name="source")]
    config = network.config(services, lan={"egress": {"rate": "5Mbit"}}, control=METRICS,
                            dpdk={"telemetry": True})
    environment = {**os.environ, "RUNTIME_DIRECTORY": module_lab.directory}
    network.box = Appliance(network.middle, config, workers=2, env=environment)
    network.client.start("curl --silent --http0.9 --noproxy * --max-time 300 -o /dev/null 198.18.0.1:19")
    network.client.curl("http://198.18.0.1/file", text=False)
    wait_for(lambda: network.box.stats()["ports"][0]["egress"]["counters"]["ce_marks"], "a mark")
    return network


def test_metrics_pass_promtool(site):
    status, text = http_get(site.middle, "/metrics")
    assert status == 200
    run("promtool check metrics", input=text)
    series = [line.rpartition(" ")[0] for line in text.splitlines() if not line.startswith("#")]
    assert len(series) == len(set(series))
    assert re.search(r'^aceline_aqm_ce_marks_total\{port="lan",queue="classic"} [1-9]', text, re.MULTILINE)


def test_prometheus_scrapes_it_and_can_answer_the_dashboard_and_the_alerts(site):
    prometheus = Prometheus(site.middle)
    wait_for(lambda: prometheus.query('rate(aceline_nic_tx_bytes_total{port="lan"}[1m]) > 0'), "two scrapes")
    for expression in monitoring_queries(of_subscribers=False):
        assert prometheus.query(expression), expression
    [service_down] = [rule["expr"] for rule in alert_rules() if rule["alert"] == "AcelineServiceDown"]
    down = wait_for(lambda: prometheus.query(service_down))
    assert [found["metric"]["service"] for found in down] == ["dead"]
    prometheus.process.kill()


def test_health_can_be_asked_of_one_service(site):
    wait_for(lambda: http_get(site.middle, "/healthz?service=dead")[0] == 503, "the health check")
    for path, status in [("/healthz", 200), ("/healthz?service=web", 200), ("/healthz?service=echo", 200),
                         ("/healthz?service=none", 503), ("/", 404)]:
        assert http_get(site.middle, path)[0] == status, path
    assert http_get(site.middle, "/healthz", method="HEAD") == (200, "")
    assert http_get(site.middle, "/metrics", method="POST")[0] == 405


def test_it_listens_only_where_told_and_slow_clients_block_nothing(site):
    listening = site.middle.run("ss -Hltnp").stdout.splitlines()
    assert [line.split()[3] for line in listening if '"aceline"' in line] == ["127.0.0.1:9464"]
    assert stat.S_IMODE(site.box.socket.stat().st_mode) == 0o600
    slow = [site.middle.connect("127.0.0.1", 9464) for _ in range(200)]
    for client in slow[::2]:
        client.sendall(b"GET /met")
    for request in [b"", b'{"comm', b'{"command": "capture"}\n', b"\xff" * 10_000]:
        slow.append(socket.socket(socket.AF_UNIX))
        slow[-1].connect(str(site.box.socket))
        slow[-1].sendall(request)
    assert http_get(site.middle, "/metrics")[0] == 200
    assert site.box.stats()["state"] == "running"
    with site.client.connect("198.18.0.1", 7) as flow:
        assert echoes(flow, 50_000)
    for client in slow:
        client.close()


def test_the_counters_are_in_dpdk_telemetry(site):
    [path] = site.lab.directory.glob("dpdk/*/dpdk_telemetry.v2")
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as telemetry:
        telemetry.connect(str(path))
        telemetry.recv(1024)

        def ask(command):
            telemetry.send(command.encode())
            return json.loads(telemetry.recv(65536))[command.partition(",")[0]]

        told = ask("/aceline/stats")
        for group, counters in site.box.stats()["counters"].items():
            assert told[group].keys() == counters.keys()
        assert ask("/aceline/ports") == ["lan", "wan"]
        assert ask("/aceline/port,lan")["aqm"]["ce_marks"] > 0
        assert ask("/aceline/port,none") is None


def test_flows_filters_and_sorts(site):
    def listed(*options):
        return json.loads(site.box.command("flows", "--json", *options).stdout)["flows"]

    with site.client.connect("198.18.0.1", 80) as flow:
        [web] = wait_for(lambda: listed("--port", flow.getsockname()[1]))
        assert (web["server"]["remote"], web["client"]["feedback"]) == ("198.18.1.2:8080", "classic")
        assert web["server"]["rtt_seconds"] > 0 and web["client"]["congestion_window"] > 0
        assert [found["service"] for found in listed("--sort", "bytes", "-n", 1)] == ["source"]
        assert listed("--address", "2001:db8::/32") == []
        table = site.box.command("flows", "--service", "web").stdout
        assert re.search(r"server +198.18.1.2:8080 +198.18.1.1:\d+ +established +classic +auto", table, re.I)
    wrong = site.box.command("flows", "--sort", "size", check=False)
    assert wrong.returncode == 2 and "is not one of age, bytes" in wrong.stderr
    assert re.search(r"aqm.ce_marks +[1-9]", site.box.command("stats").stdout)


def test_top_in_a_terminal_of_80_by_24(site):
    tmux = ["tmux", "-f", "/dev/null", "-S", site.lab.directory / "tmux"]
    site.lab.cleanup.callback(run, [*tmux, "kill-server"], check=False)
    top = shlex.join([ACELINE, "top", "--interval", "300ms", "--socket", str(site.box.socket)])
    run([*tmux, "new-session", "-d", "-x", 80, "-y", 24, top + '; echo "exit $?"; sleep 60'])

    def shows(pattern):
        return re.search(pattern, run([*tmux, "capture-pane", "-p"]).stdout, re.DOTALL)

    wait_for(lambda: shows(r"worker load.*\nlan +up .*5.00Mbit.*lan classic +fq-codel +[\d.]+[kM].*CE/s\n"
                           r"198.18.0.2:\d+ +source +classic +[\d.]+[kM]"), "the view")
    run([*tmux, "send-keys", "q"])
    wait_for(lambda: shows("exit 0"), "top to leave")
    assert "lan classic" in site.box.command("top", "--interval", "100ms").stdout


def test_capture_writes_filtered_pcapng_to_a_file_and_a_pipe(site):
    def fields(*names, **source):
        command = ["tshark", "-r", "-", "-o", "tcp.check_checksum:TRUE", "-T", "fields"]
        text = run(command + [f"-e{name}" for name in names], text=False, **source).stdout.decode()
        return [tuple(line.split("\t")) for line in text.splitlines()]

    file = site.lab.directory / "web.pcapng"
    capture = site.lab.start([ACELINE, "capture", "--socket", site.box.socket, "-w", file,
                              "tcp port 80 or tcp port 8080"], "capture")
    capture.wait_for_output("capturing")
    site.client.curl("http://198.18.0.1/file", text=False)
    assert capture.stop(signal.SIGINT) == 0 and ", 0 missed" in capture.output()
    frames = fields("frame.interface_name", "frame.packet_flags_direction", "http.response.code",
                    "tcp.port", "tcp.checksum.status", "tcp.checksum", "tcp.checksum_calculated",
                    input=file.read_bytes())
    responses = [(port, int(way, 0)) for port, way, code, *_ in frames if code == "200"]
    assert responses == [("wan", 1), ("lan", 2)]
    for _, way, _, ports, status, field, calculated in frames:
        assert {"80", "8080"} & set(ports.split(","))
        assert status == "1" or int(way, 0) == 1 and is_other_zero(field, calculated)

    piped = site.box.command("capture", "-p", "lan", "--direction", "out", "--snaplen", 60, "-n", 20,
                             "greater 1000", text=False).stdout
    assert fields("ip.src", "frame.cap_len", input=piped) == [("198.18.0.1", "60")] * 20

    wrong = site.box.command("capture", "-w", file, "tcp prot 80", check=False)
    assert wrong.returncode == 2 and "filter:" in wrong.stderr and file.stat().st_size > 1000
