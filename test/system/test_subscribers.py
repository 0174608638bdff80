"""Plans, the view, overrides, reloads and upgrades, between unmodified Linux hosts."""
import contextlib
import json
import re
import shlex
import socket
import threading
import time
import types

import pytest

from operating import METRICS, MONITORING, Prometheus, http_get, monitoring_queries
from rig import ACELINE, ROOT, Appliance, proxy, run, wait_for
from slow_links import SlowLinks
from test_inline import CLIENT, SERVER, Wire, inline_config, prefixes

SPLIT, BRIDGED = 8080, 9000
NEIGHBOUR, STRANGER = "198.18.0.3", "198.18.0.4"
NAME = 'Zoë "北区" \\ <b>'
NODE = "North AP 北"


def write_subscribers(lab, down=8, up=4, last_row=""):
    """Circuit 101 is the client's two addresses, and 102 its neighbour. Returns the `subscribers` block."""
    quoted = NAME.replace('"', '""')
    (lab.directory / "circuits.csv").write_text(
        "Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,"
        "Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps\n"
        f'101,"{quoted}",{NODE},{CLIENT[0]},{CLIENT[1]},1,1,{down},{up}\n'
        f"102,Neighbour,{NODE},{NEIGHBOUR},,1,1,8,4\n{last_row}", encoding="utf-8")
    rates = {"downloadBandwidthMbps": 10, "uploadBandwidthMbps": 10}
    (lab.directory / "network.json").write_text(json.dumps({"Hill": {**rates, "children": {NODE: rates}}}))
    return {"port": "lan", "circuits": str(lab.directory / "circuits.csv"),
            "topology": str(lab.directory / "network.json")}


class Stream:
    """An endless transfer on one connection. It counts what arrives."""

    def __init__(self, site, source, target, port, way="down", server_port=None):
        with site.server.listen(server_port or port) as listener, site.client.entered():
            near = socket.create_connection((target, port), 60, source_address=(source, 0))
            far = listener.accept()[0]
        self.sender, self.receiver = (far, near) if way == "down" else (near, far)
        self.received = 0
        self.threads = [threading.Thread(target=self.pump, args=[step]) for step in (self.send, self.receive)]

    def send(self):
        return self.sender.send(bytes(65536))

    def receive(self):
        count = len(self.receiver.recv(65536))
        self.received += count
        return count

    @staticmethod
    def pump(step):
        with contextlib.suppress(OSError):
            while step():
                pass

    def __enter__(self):
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *error):
        for end in self.sender, self.receiver:
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1, 0, 0, 0, 0, 0, 0, 0]))
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        for thread in self.threads:
            thread.join()
        self.sender.close()
        self.receiver.close()


def near(value, expected):
    return 0.75 * expected < value < 1.15 * expected


def expect_rates(*groups):
    """Each group is Mbit/s, and the streams that must share them. A busy machine may need several tries."""
    deadline = time.monotonic() + 20
    while True:
        began, before = time.monotonic(), [sum(each.received for each in streams) for _, *streams in groups]
        time.sleep(0.7)
        rates = [(sum(each.received for each in streams) - earlier) * 8e-6 / (time.monotonic() - began)
                 for (_, *streams), earlier in zip(groups, before)]
        if all(near(rate, group[0]) for rate, group in zip(rates, groups)):
            return
        assert time.monotonic() < deadline, f"{rates} Mbit/s, not {[group[0] for group in groups]}"


def view(box, *options):
    return json.loads(box.command("subscribers", "--json", *options).stdout)


def circuit(box, name="101"):
    [found] = view(box, name)["subscribers"]
    return found


@pytest.fixture(scope="module")
def site(module_lab):
    wire = Wire(module_lab)
    wire.client.ip(*(f"address add {address}/24 dev eth0" for address in (NEIGHBOUR, STRANGER)))
    config = {**inline_config(module_lab), "subscribers": write_subscribers(module_lab), "control": METRICS}
    wire.box = Appliance(wire.middle, config, workers=2)
    return wire


@pytest.mark.parametrize("way, plan", [("down", 8), ("up", 4)])
def test_split_and_bridged_flows_of_both_families_share_one_plan(site, way, plan):
    with contextlib.ExitStack() as stack:
        streams = [stack.enter_context(Stream(site, CLIENT[family], SERVER[family], port, way))
                   for family in (0, 1) for port in (SPLIT, BRIDGED)]
        expect_rates((plan, *streams))
        assert all(each.received for each in streams)
        wait_for(lambda: near(circuit(site.box)[way]["rate_bps"], plan * 1e6), "the view to show the rate")
        listed = site.box.command("flows", "--json", "--subscriber", NODE, "--sort", "rtt", "--leg", "access")
        assert [flow["subscriber"] for flow in json.loads(listed.stdout)["flows"]] == ["101"] * 2
    shown = circuit(site.box, CLIENT[1])
    assert (shown["id"], shown["name"], shown["parent"]) == ("101", NAME, NODE)
    assert (shown[way]["limit_bps"], shown[way]["guaranteed_bps"]) == (plan * 10**6, 10**6)
    assert shown[way]["ce_marks"] > 0 and shown[way]["delay_p99_seconds"] > 0


def test_a_full_node_is_shared_by_plan_and_every_view_shows_it(site):
    with contextlib.ExitStack() as stack:
        many = [stack.enter_context(Stream(site, CLIENT[0], SERVER[0], SPLIT)) for _ in range(6)]
        one = stack.enter_context(Stream(site, NEIGHBOUR, SERVER[0], BRIDGED))
        prometheus = Prometheus(site.middle)
        expect_rates((5, *many), (5, one))
        site.client.run(f"ping -c 2 -i 0.01 -s 1000 -I {STRANGER} {SERVER[0]}")
        wait_for(lambda: STRANGER in [seen["address"] for seen in view(site.box)["unmatched"]["busiest"]])
        wait_for(lambda: view(site.box)["unmatched"]["up"]["bytes"] > 2000)

        table = site.box.command("subscribers", "--tree").stdout
        assert re.search(rf"^101 .* 8.00M .* 4.00M .* {NODE}  {re.escape(NAME)}$", table, re.MULTILINE)
        assert re.search(rf"^Hill .*\n  {NODE} .* 10.0M ", table, re.MULTILINE) and STRANGER in table
        run("promtool check metrics", input=http_get(site.middle, "/metrics")[1], encoding="utf-8")
        wait_for(lambda: prometheus.query("rate(aceline_node_bytes_total[1m]) > 0"), "two scrapes")
        assert prometheus.query('aceline_circuit_rtt_seconds{circuit="101"}')[0]["metric"]["name"] == NAME
        for expression in monitoring_queries(of_subscribers=True):
            assert prometheus.query(expression), expression
        prometheus.process.kill()

        tmux = ["tmux", "-u", "-f", "/dev/null", "-S", site.lab.directory / "tmux"]
        stack.callback(run, [*tmux, "kill-server"], check=False)
        top = shlex.join(["env", "LC_ALL=C", ACELINE, "top", "--socket", str(site.box.socket)])
        run([*tmux, "new-session", "-d", "-x", 80, "-y", 24, top])
        for pattern in "worker load", rf'\n  {NODE} +[\d.]+M +10.0M.*\n101 Zoë "北区"', "worker load":
            wait_for(lambda: re.search(pattern, run([*tmux, "capture-pane", "-p"], encoding="utf-8").stdout,
                                       re.DOTALL), pattern)
            run([*tmux, "send-keys", "Tab"])


def test_an_override_outlasts_reloads_and_an_upgrade_and_so_do_the_totals(site):
    box = site.box

    def totals():
        shown = view(box)
        return {entry.get("id"): entry["down"]["bytes"]
                for entry in [*shown["subscribers"], *shown["nodes"], shown["unmatched"]]}

    for wrong in "103 --down 1Mbit", "101 --down 1kbit", "101 --down 5", "101", "101 --clear --up 1Mbit":
        assert box.command("subscribers", "rate", *wrong.split(), check=False).returncode == 2, wrong
    with Stream(site, CLIENT[0], SERVER[0], SPLIT) as stream:
        told = box.command("subscribers", "rate", "101", "--down", "2Mbit").stdout
        assert told == "circuit 101: down 2.00Mbit in place of 8.00Mbit, up 4.00Mbit\n"
        box.command("subscribers", "rate", NODE, "--up", "unlimited")

        write_subscribers(site.lab, down=5, last_row=f"103,Twice,,{NEIGHBOUR},,1,1,2,2\n")
        refused = box.command("reload", check=False)
        assert refused.returncode == 2 and "circuits.csv:4" in refused.stderr
        assert circuit(box)["down"]["plan_bps"] == 8e6
        write_subscribers(site.lab, down=5)
        assert [json.loads(box.command("reload", "--json").stdout)["changed"] for _ in "12"] == [True, False]

        before = totals()
        assert json.loads(box.command("upgrade", "--json").stdout)["flows_lost"] == 0
        after = totals()
        assert all(before[name] <= after[name] < before[name] + 10**7 for name in before)
        assert after["Hill"] == pytest.approx(after["101"] + after["102"], abs=200_000)
        kept = view(box, "--overridden")
        assert [(entry["id"], entry["down"]["limit_bps"], entry["up"]["limit_bps"])
                for entry in kept["subscribers"] + kept["nodes"]] == [("101", 2e6, 4e6), (NODE, 10e6, 0)]
        expect_rates((2, stream))
        box.command("subscribers", "rate", "101", "--clear")
        expect_rates((5, stream))


def test_the_view_finds_the_delay_and_loss_of_the_access_side(lab):
    wire = types.SimpleNamespace()
    wire.client, middle, wire.server = lab.host("client"), lab.appliance_host(), lab.host("server")
    links = SlowLinks(lab)
    links.add(wire.client, "eth0", middle, "lan0", {"delay": 0.01}, {"delay": 0.01, "loss": 0.04})
    links.add(wire.server, "eth0", middle, "wan0", {"delay": 0.03}, {"delay": 0.03})
    links.start()
    wire.client.ip(f"address add {prefixes(CLIENT)[0]} dev eth0", f"address add {NEIGHBOUR}/24 dev eth0")
    wire.server.ip(f"address add {prefixes(SERVER)[0]} dev eth0")
    wire.client.sysctl("net.ipv4.tcp_ecn", 1)
    box = Appliance(middle, {**inline_config(lab), "subscribers": write_subscribers(lab)})

    def plausible():
        shown = view(box)["subscribers"]
        print(shown)
        return all(0.015 < each["rtt_seconds"] < 0.055 and 0.01 < each["retransmitted_share"] < 0.12
                   for each in shown)

    with Stream(wire, CLIENT[0], SERVER[0], SPLIT), Stream(wire, NEIGHBOUR, SERVER[0], BRIDGED):
        wait_for(plausible, "20 ms and 4%, in a split and in a bridged flow", timeout=30)


def test_a_proxys_clients_have_plans_and_so_has_a_ports_own_list(network):
    services = [proxy("198.18.0.1:80", "198.18.1.2:8080"), proxy("[2001:db8::1]:80", "198.18.1.2:8080")]
    box = network.appliance(services, workers=2, subscribers=write_subscribers(network.lab))
    with (Stream(network, CLIENT[0], "198.18.0.1", 80, server_port=8080) as four,
          Stream(network, CLIENT[1], "2001:db8::1", 80, server_port=8080) as six):
        expect_rates((8, four, six))
        listed = {"egress": {"subscribers": [{"prefix": "198.18.0.0/24", "rate": "3Mbit"},
                                             {"prefix": "2001:db8::/64", "rate": "2Mbit"}]}}
        box.write_config(network.config(services, lan=listed))
        box.command("reload")
        wrong = box.command("subscribers", "rate", "198.18.0.0/24", "--up", "1Mbit", check=False)
        assert wrong.returncode == 2 and "only --down" in wrong.stderr
        box.command("subscribers", "rate", "198.18.0.0/24", "--down", "6Mbit")
        expect_rates((6, four), (2, six))
        assert circuit(box, CLIENT[1])["port"] == "lan"


def test_the_alerts_fire_when_they_should():
    run(["promtool", "check", "rules", MONITORING / "alerts.yml"])
    run(["promtool", "test", "rules", ROOT / "test/system/alert_cases.yml"])
