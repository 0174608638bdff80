"""Lists the names that a build of aceline shows to other programs, as lines of text.

test_compatibility.py requires every line that a release gave. test/compat/record stores a release's lines.
"""
import json
import os
import re
import socket

from operating import METRICS, echoes, http_get, json_lines
from rig import ACELINE, ROOT, Appliance, Nginx, ProxyNetwork, af_packet, proxy, run, terminate, wait_for

CAPTURES = ROOT / "test/replay"
KINDS = {dict: "object", list: "list", str: "text", int: "number", float: "number", bool: "boolean"}


def json_keys(path, value):
    """The path and the kind of each value. A null gives only its path, since it may hold a value later."""
    yield path
    if value is not None:
        yield f"{path} is {KINDS[type(value)]}"
    if isinstance(value, dict):
        for key, part in value.items():
            yield from json_keys(f"{path}.{key}", part)
    elif isinstance(value, list):
        for part in value:
            yield from json_keys(f"{path}[]", part)


def printed_json(*arguments):
    return json.loads(run([ACELINE, *arguments], check=False, timeout=200).stdout)


def flags(_release):
    summary = run([ACELINE, "--help"]).stdout
    for command in ["", *re.findall(r"^  (\w+)", summary.partition("Subcommands:")[2], re.MULTILINE)]:
        text = run([ACELINE, *command.split(), "--help"]).stdout.partition("Subcommands:")[0]
        for names, value, choices in re.findall(r"^  ([-\w,]+)( [A-Z]+)?(?::\{(.*?)})?", text, re.MULTILINE):
            for name in names.split(","):
                prefix = f"aceline {command}".strip() + f" {name}"
                yield prefix + (" VALUE" if value else "")
                yield from (f"{prefix} {choice}" for choice in choices.split(",") if choice)


def yaml_keys(_release):
    schema = printed_json("check", "--schema")

    def walk(path, node):
        if "$ref" in node:
            yield from walk(path, schema["$defs"][node["$ref"].rpartition("/")[2]])
        yield from (f"{path}: {choice}" for choice in node.get("enum", []))
        for key, part in node.get("properties", {}).items():
            yield f"{path}.{key}"
            yield from walk(f"{path}.{key}", part)
        if isinstance(node.get("additionalProperties"), dict):
            yield from walk(f"{path}.*", node["additionalProperties"])
        for part in node.get("anyOf", []) + [node[key] for key in ("items", "then", "else") if key in node]:
            yield from walk(path, part)

    return walk("", schema)


def exit_statuses(release):
    """For good input, bad input, a violation and an appliance that is not there."""
    good, missing = release / "configurations/replay.yaml", "/nonexistent/file"
    words = {"CONFIG": good, "SCENARIO": release / "scenarios/every-key.yaml", "MISSING": missing,
             "STALLING": release / "stalling-scenario.yaml", "CAPTURE": CAPTURES / "echo6.pcap",
             "VIOLATION": release / "violation.pcap", "lan=CAPTURE": f"lan={CAPTURES / 'echo6.pcap'}"}
    remote = [f"{command} --socket MISSING" for command in "stats flows top capture reload drain".split()]
    for line in ["", "--help", "--version", "nothing", "run", "run -c MISSING", "run -c SCENARIO", "check",
                 "check -c CONFIG", "check -c MISSING", "check -c SCENARIO", "check --nothing",
                 "sim SCENARIO", "sim STALLING", "sim CONFIG", "sim MISSING", "analyze CAPTURE",
                 "analyze VIOLATION", "analyze CONFIG", "analyze MISSING",
                 "replay -c CONFIG --in lan=CAPTURE", "replay -c CONFIG --in CAPTURE", "bench nothing",
                 "bench --mark nothing", "probe net_null0", *remote]:
        done = run([ACELINE, *(words.get(word, word) for word in line.split())], check=False)
        yield f"aceline {line}".strip() + f" exits {done.returncode}"


def tool_output(release):
    config = release / "configurations/replay.yaml"
    brief = ["--duration", "0.3s", "--warm-up", "0s", "--timeout", "60s", "--hugepages", "off",
             "--sleep-when-idle", "--mark", "every:7", "-n", 2]
    for command, *arguments in [
            ["check", "-c", config], ["check", "-c", "/nonexistent/file"],
            ["sim", "--samples", release / "scenarios/every-key.yaml"],
            ["analyze", CAPTURES / "echo6.pcap"], ["analyze", release / "violation.pcap"],
            ["replay", "-c", config, "--in", f"lan={CAPTURES / 'client.pcap'}",
             "--in", f"wan={CAPTURES / 'server.pcap'}"],
            ["ports", "net_null0"], *(["bench", workload, *brief] for workload in ("requests", "churn"))]:
        printed = printed_json(command, *arguments, "--json")
        if command == "bench":
            printed["counters"] = {}  # it leaves out those that are zero; `stats` has the same names
        yield from json_keys(command, printed)


def metric_names(text):
    for line in text.splitlines():
        if line.startswith("# TYPE "):
            yield line.removeprefix("# TYPE ")
        elif found := re.match(r"(\w+)(?:\{(.*)})? ", line):
            labels = re.findall(r'(\w+)="(.*?)"', found[2] or "")
            shown = [name if name == "version" else f"{name}={value}" for name, value in sorted(labels)]
            yield f"{found[1]}{{{','.join(shown)}}}"


def ask_control_socket(box, request):
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(str(box.socket))
        control.sendall(json.dumps(request).encode() + b"\n")
        with control.makefile() as reply:
            return [json.loads(line) for line in reply]


def ask_telemetry(lab, command):
    [path] = lab.directory.glob("dpdk/*/dpdk_telemetry.v2")
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as telemetry:
        telemetry.connect(str(path))
        telemetry.recv(1024)
        telemetry.send(command.encode())
        return json.loads(telemetry.recv(65536))[command.partition(",")[0]]


def appliance_output(lab):
    """What a running appliance answers, with a proxied and a terminated flow open and one of each closed."""
    network, log = ProxyNetwork(lab), lab.directory / "flows.json"
    Nginx(network.server, directives="return 200;")
    services = [proxy("198.18.0.1:80", "198.18.1.2:8080", name="web", health="on"),
                terminate("198.18.0.1:7", "echo", name="echo")]
    config = network.config(services, lan={"egress": {"rate": "50Mbit", "aqm": "dualpi2"}},
                            control={**METRICS, "flow_log": str(log)}, dpdk={"telemetry": True})
    box = Appliance(network.middle, config, env={**os.environ, "RUNTIME_DIRECTORY": lab.directory})
    network.client.curl("http://198.18.0.1/")
    with network.client.connect("198.18.0.1", 7) as flow:
        assert echoes(flow)
    wait_for(lambda: len(json_lines(log)) == 2, "the flow log")
    yield from json_keys("flow_log", json_lines(log))
    wait_for(lambda: http_get(box.host, "/healthz")[0] == 200, "the links to be reported up")

    with network.client.connect("198.18.0.1", 7) as flow, network.client.connect("198.18.0.1", 80):
        assert echoes(flow, 50_000)
        for method, path in [("GET", "/metrics"), ("GET", "/healthz"), ("HEAD", "/healthz"), ("GET", "/"),
                             ("GET", "/healthz?service=web"), ("GET", "/healthz?service=none"),
                             ("POST", "/metrics")]:
            yield f"{method} {path} answers {http_get(box.host, path, method=method)[0]}"
        yield from (f"metric {name}" for name in metric_names(http_get(box.host, "/metrics")[1]))
        for command in "/aceline/stats", "/aceline/ports", "/aceline/port,lan":
            yield from json_keys(f"telemetry {command} ", ask_telemetry(lab, command))
        flows = {"command": "flows", "service": "web", "address": "198.18.0.0/24", "port": 80,
                 "feedback": "classic", "fallback": False, "sort": "rate", "limit": 10}
        for request in flows, {"command": "reload"}, {"command": "nothing"}:
            yield from json_keys(f"socket {request['command']} ", ask_control_socket(box, request))
        for order in "age", "bytes", "rate", "rtt", "marks", "retransmissions":
            listed = box.command("flows", "--sort", order, check=False)
            yield f"flows --sort {order} exits {listed.returncode}"
        for command, *arguments in [["stats"], ["flows"], ["top", "--once", "-i", "100ms"], ["reload"],
                                    ["capture", "-d", "10ms", "-w", lab.directory / "capture"],
                                    ["drain", "--timeout", "1ms"]]:
            yield from json_keys(command, json.loads(box.command(command, *arguments, "--json").stdout))
    yield f"run exits {box.process.wait()} after a drain"

    host = lab.appliance_host("probe")
    lab.cable(host, "one", host, "other")
    probed = host.run([ACELINE, "probe", af_packet("one"), af_packet("other"), "--json"])
    yield from json_keys("probe", json.loads(probed.stdout))


# Each takes the folder of a release, and needs no root.
TOPICS = {"flags": flags, "yaml-keys": yaml_keys, "exit-statuses": exit_statuses, "tool-output": tool_output}
