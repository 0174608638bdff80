"""`aceline conform` over veth: against this host's kernel, the appliance, and a Linux router.

The rules themselves are tested on virtual time, in test/conformance/rules. With ACELINE_CONFORM=1, the last
test runs all of them against aceline and Linux, and compares the results with the table in docs/conform.md.
"""
import json
import os
import re
import sys

import pytest

from rig import ACELINE, ROOT, Appliance, af_packet, run, terminate

PEER, TESTER, PORT = "198.18.0.1", "198.18.0.2", 5001

# Each connection echoes, or uploads until it is reset.
ECHO_SERVER = f"""
import socket, socketserver
class Echo(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        try:
            while data := self.request.recv(65536):
                self.request.sendall(data)
        except OSError:
            pass
socketserver.ThreadingTCPServer.request_queue_size = 128
socketserver.ThreadingTCPServer(("", {PORT}), Echo).serve_forever()
"""
UPLOADING_CLIENT = f"""
import socket, time
for _ in range(1000):
    with socket.socket() as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        try:
            client.connect(("{TESTER}", {PORT}))
            client.sendall(bytes(20000))
            while client.recv(65536):
                pass
            time.sleep(0.2)
        except ConnectionRefusedError:
            time.sleep(0.1)
        except OSError:
            pass
"""

AS_CLIENT = ["--client-device", af_packet("eth0"), "--client-address", f"{TESTER}/24",
             "--target", f"{PEER}:{PORT}"]
AS_SERVER = ["--server-device", af_packet("eth0"), "--server-address", f"{TESTER}/24"]


def only(*patterns):
    return [word for pattern in patterns for word in ("--rule", pattern)]


def conform(host, *arguments):
    """The exit status, the JSON, and the result of each rule."""
    done = host.run([ACELINE, "conform", "--json", "--hugepages", "off", *arguments], check=False,
                    timeout=150)
    assert done.stdout, done.stderr
    document = json.loads(done.stdout)
    return done.returncode, document, {rule["id"]: rule["result"] for rule in document["rules"]}


def linux_peer(lab, tcp_ecn=3):
    tester, linux = lab.appliance_host("tester"), lab.host("linux")
    lab.cable(tester, "eth0", linux, "eth0")
    linux.ip(f"address add {PEER}/24 dev eth0")
    try:
        linux.sysctl("net.ipv4.tcp_ecn", tcp_ecn)
    except OSError:
        pytest.skip("this kernel has no Accurate ECN")
    linux.sysctl("net.ipv4.tcp_no_metrics_save", 1)
    return tester, linux


def linux_server(lab, tcp_ecn=3):
    tester, linux = linux_peer(lab, tcp_ecn)
    linux.serve([sys.executable, "-c", ECHO_SERVER], PORT)
    return tester


def linux_client(lab):
    tester, linux = linux_peer(lab)
    linux.start([sys.executable, "-c", UPLOADING_CLIENT])
    return tester


def aceline_peer(lab):
    tester, box = lab.appliance_host("tester"), lab.appliance_host()
    lab.cable(tester, "eth0", box, "eth0")
    return tester, box


def aceline_server(lab):
    tester, box = aceline_peer(lab)
    Appliance(box, {"ports": [{"device": af_packet("eth0"), "addresses": [f"{PEER}/24"]}],
                    "services": [terminate(f"{PEER}:{PORT}", "echo")]})
    return tester


def aceline_client(lab):
    """The appliance connects for each connection that a local client makes to its proxy."""
    tester, box = aceline_peer(lab)
    origin = lab.host("origin")
    lab.cable(origin, "eth0", box, "eth1")
    origin.ip("address add 198.18.1.2/24 dev eth0")
    Appliance(box, {"ports": [{"device": af_packet("eth0"), "addresses": [f"{PEER}/24"]},
                              {"device": af_packet("eth1"), "addresses": ["198.18.1.1/24"]}],
                    "services": [{"listen": f"198.18.1.1:{PORT}", "proxy": [f"{TESTER}:{PORT}"],
                                  "accept": "early"}]})
    origin.start([sys.executable, "-c", UPLOADING_CLIENT.replace(TESTER, "198.18.1.1")])
    return tester


def test_the_appliance_passes_and_the_evidence_is_in_the_capture(lab):
    pcap, page = lab.directory / "run.pcap", lab.directory / "run.html"
    status, document, results = conform(aceline_server(lab), *AS_CLIENT, "--pcap", pcap, "--report", page,
                                        *only("syn-ack-reports-mark", "counts-ce-*", "sets-ect"))
    assert (status, set(results.values())) == (0, {"pass"}), document
    fin_rule = next(rule for rule in document["rules"] if rule["id"] == "counts-ce-fin")
    assert (fin_rule["section"], fin_rule["level"]) == ("3.2", "MUST")
    fin_frame = re.search(r"frame (\d+) .* tester sent FIN .* ecn=ce", fin_rule["evidence"])[1]
    marked_fins = run(["tshark", "-r", pcap, "-Y", "tcp.flags.fin == 1 && ip.dsfield.ecn == 3",
                       "-T", "fields", "-e", "frame.number"]).stdout.split()
    assert fin_frame in marked_fins
    assert "counts-ce-fin" in page.read_text()


def test_a_server_with_only_classic_ecn_fails_a_must(lab):
    rules = only("server-agrees", "classic-syn", "classic-feedback", "counts-ce-data")
    status, _, results = conform(linux_server(lab, tcp_ecn=1), *AS_CLIENT, *rules)
    assert status == 1
    assert results == {"server-agrees": "fail", "classic-syn": "pass", "classic-feedback": "pass",
                       "counts-ce-data": "untested"}


def test_known_departures_of_a_linux_server_are_found(lab):
    kept = ["counts-ce-data", "counts-ce-acks", "counts-ce-bytes"]
    broken = ["ace-does-not-wrap-between-acks", "acks-of-acks", "mixed-syns-reset"]
    status, document, results = conform(linux_server(lab), *AS_CLIENT, *only(*kept, *broken))
    assert status == 1
    assert [results[name] for name in kept + broken] == ["pass"] * 3 + ["fail"] * 3, document


def test_a_linux_client_is_tested_as_it_connects(lab):
    status, document, results = conform(linux_client(lab), *AS_SERVER,
                                        *only("third-ack-reports-mark", "counts-ce-data"))
    assert (status, set(results.values())) == (0, {"pass"}), document


def test_a_router_that_bleaches_is_found(lab):
    tester, router = lab.appliance_host("tester"), lab.host("router")
    arguments = ["--target", f"198.18.1.2:{PORT}"]
    for number, end in enumerate(["client", "server"]):
        lab.cable(tester, end, router, f"eth{number}")
        router.ip(f"address add 198.18.{number}.1/24 dev eth{number}")
        arguments += [f"--{end}-device", af_packet(end), f"--{end}-address", f"198.18.{number}.2/24",
                      f"--{end}-gateway", f"198.18.{number}.1"]
    router.sysctl("net.ipv4.ip_forward", 1)
    status, document, results = conform(tester, *arguments, "--group", "all")
    assert (status, set(results.values())) == (0, {"pass"}), document

    router.nft("table ip t { chain c { type filter hook forward priority 0; ip ecn set not-ect; }; }")
    status, _, results = conform(tester, *arguments, *only("path-does-not-bleach", "path-keeps-ace"))
    assert (status, results) == (1, {"path-does-not-bleach": "fail", "path-keeps-ace": "pass"})


@pytest.mark.parametrize("arguments, cause", [
    ([], "name what to test"),
    (AS_CLIENT[:4], "needs --target"),
    (AS_CLIENT[2:], "must be given together"),
    ([*AS_CLIENT[:5], f"198.19.0.1:{PORT}"], "--client-gateway"),
    ([*AS_CLIENT, "--rule", "nothing"], "no such rule"),
    ([*AS_CLIENT, "--group", "nothing"], "no such rule"),
    ([*AS_CLIENT, "--rules", "missing"], "cannot read missing"),
    ([*AS_CLIENT, "--report", "missing/page.html"], "cannot write"),
])
def test_wrong_usage_is_refused_before_a_device_is_opened(lab, arguments, cause):
    done = lab.appliance_host().run([ACELINE, "conform", *arguments], check=False, cwd=lab.directory)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr


def documented_results():
    """For each rule, the cells of aceline as server and client, and of Linux as server and client."""
    manual = (ROOT / "docs/conform.md").read_text()
    section = manual.partition("## aceline and Linux")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(.*?)` \|.*?\|.*?\|(.*)\|$", section, re.MULTILINE)
    return {name: [cell.strip(" *") for cell in cells.split("|")] for name, cells in rows}


def test_the_manual_lists_every_rule_of_the_rfc_for_a_host():
    rules = json.loads(run([ACELINE, "conform", "--list", "--json"]).stdout)["rules"]
    assert {rule["id"] for rule in rules if rule["group"] == "accecn" and rule["roles"] != ["path"]} == set(
        documented_results())


@pytest.mark.skipif("ACELINE_CONFORM" not in os.environ, reason="four whole runs; set ACELINE_CONFORM=1")
@pytest.mark.parametrize("column, make_peer, arguments", [
    (0, aceline_server, AS_CLIENT), (1, aceline_client, AS_SERVER),
    (2, linux_server, AS_CLIENT), (3, linux_client, AS_SERVER)], ids=["aceline_server", "aceline_client",
                                                                      "linux_server", "linux_client"])
def test_the_table_in_the_manual(lab, column, make_peer, arguments):
    _, document, results = conform(make_peer(lab), *arguments)
    print(document["summary"], *(f"{rule['result']} {rule['id']}: {rule['evidence']}"
                                 for rule in document["rules"] if rule["result"] != "pass"), sep="\n")
    assert results == {name: cells[column] for name, cells in documented_results().items() if cells[column]}
