"""What the tests of a running appliance's controls share."""
import contextlib
import ctypes
import http.client
import json
import os
import re
import urllib.parse
from pathlib import Path

import pytest
import yaml

from rig import ROOT

METRICS = {"metrics": "127.0.0.1:9464"}
MONITORING = ROOT / "config/monitoring"


def http_get(host, path, port=9464, method="GET"):
    """The status and body from a server on the host's loopback."""
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.sock = host.connect("127.0.0.1", port)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


class Prometheus:
    """Scrapes the appliance on the host's loopback, with the shipped configuration."""

    def __init__(self, host):
        self.host, home = host, host.lab.directory
        config = yaml.safe_load((MONITORING / "prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "500ms"}
        config["rule_files"] = [str(MONITORING / "alerts.yml")]
        (home / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.process = host.serve(f"prometheus --config.file={home}/prometheus.yml "
                                  f"--storage.tsdb.path={home}/db --web.listen-address=127.0.0.1:9090", 9090)

    def query(self, expression):
        status, body = http_get(self.host, "/api/v1/query?query=" + urllib.parse.quote(expression), 9090)
        assert status in (200, 503), body
        return status == 200 and json.loads(body)["data"]["result"]


def alert_rules():
    groups = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


def monitoring_queries(of_subscribers):
    """Those of the alerts and the dashboard, without their thresholds, so that each has an answer."""
    panels = json.loads((MONITORING / "grafana-dashboard.json").read_text())["panels"]
    items = alert_rules() + [target for panel in panels for target in panel["targets"]]
    queries = [re.sub(r" (>|==) [\d.]+", "", item["expr"]).replace("$instance", ".*")
               .replace("$__rate_interval", "1m") for item in items
               if of_subscribers == bool(re.search("aceline_(node|circuit|unmatched)", item["expr"]))]
    assert queries
    return queries


def echoes(connection, size=1000):
    """Sends random bytes, and returns whether the same came back."""
    sent, received = os.urandom(size), b""
    connection.sendall(sent)
    while len(received) < size and (more := connection.recv(size - len(received))):
        received += more
    return received == sent


def json_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines(keepends=True) if line.endswith("\n")]


@contextlib.contextmanager
def thread_stopped(pid, name):
    """Holds one thread of a child process still, as a debugger would."""
    seize, interrupt, detach, any_thread = 0x4206, 0x4207, 17, 0x40000000
    tasks = Path(f"/proc/{pid}/task").iterdir()
    [thread] = [int(task.name) for task in tasks if (task / "comm").read_text().strip() == name]
    ptrace = ctypes.CDLL(None).ptrace
    if ptrace(seize, thread, None, None) != 0:
        pytest.skip("ptrace is not allowed here")
    ptrace(interrupt, thread, None, None)
    os.waitpid(thread, any_thread)
    try:
        yield
    finally:
        ptrace(detach, thread, None, None)
