"""`aceline bench` and `aceline sim`, as their users run them."""
import json
import os

import pytest

from rig import ACELINE, ROOT, Appliance, af_packet, run, terminate

CPU = str(min(os.sched_getaffinity(0)))
BRIEF = ["--duration", "0.3s", "--warm-up", "0s", "--timeout", "60s", "--hugepages", "off",
         "--sleep-when-idle", "--verify", "--json"]


def bench(*arguments, host=None):
    done = (host.run if host else run)([ACELINE, "bench", *arguments, *BRIEF], timeout=200)
    found = json.loads(done.stdout)
    assert found["problems"] == [] and found["connections"]["failed"] == 0
    return found


@pytest.mark.parametrize("arguments", [
    "bulk --direction both --mark every:7",
    "bulk --through inline --mark burst:10/200 --software-checksums",
    "bulk --through forwarder --direction down --mark random:3%",
    "storm",
])
def test_every_mark_is_reported(arguments):
    feedback = bench(*arguments.split(), "--cpu", CPU, "--target-cpu", CPU)["feedback"]
    assert feedback["mode"] == "accecn"
    assert feedback["marks_sent"] == feedback["marks_reported"] > 0
    assert feedback["marked_bytes_sent"] == feedback["marked_bytes_reported"]
    assert 0 < feedback["acks_per_segment"] < 3


def test_marked_bytes_survive_the_loss_of_acks():
    feedback = bench("bulk", "--mark", "every:3", "--mark-with", "ect1", "--ack-loss", "10%")["feedback"]
    assert feedback["marked_bytes_sent"] == feedback["marked_bytes_reported"] > 0


def test_churn_reports_latency_and_writes_a_page(tmp_path):
    found = bench("churn", "--report", tmp_path / "page.html")
    assert found["connections"]["established"] >= 64
    assert 0 < found["request_us"]["p50"] <= found["request_us"]["p99"]
    assert "<svg" in (tmp_path / "page.html").read_text()


def test_a_fixed_rate_is_never_exceeded_and_comes_with_its_samples():
    found = bench("requests", "--rate", "2000/s", "--samples")
    assert found["offered"]["gbit"] == pytest.approx(2000 * 128 * 8e-9)
    # A late poll can bring earlier load into the measurement, but a closed loop does 50 times more.
    assert 0 < found["per_second"]["requests"] < 10_000
    assert found["samples"][-1]["seconds"] == pytest.approx(found["seconds"])
    assert "--rate 2000/s" in found["setup"]["command"]


def test_rrul_gives_each_flow_and_each_queue_of_a_target_with_several_workers(tmp_path):
    found = bench("rrul", "-n", "2", "--congestion", "cubic,prague", "--through", "inline", "--workers", "2",
                  "--clients", "3", "--delay", "2ms", "--egress", "{rate: 20Mbit, aqm: dualpi2}", "--samples",
                  "--report", tmp_path / "page.html")
    assert [(flow["name"], flow["congestion"]) for flow in found["flows"]] == [
        (f"{kind}{number}", control) for kind in ("down", "up", "probe")
        for number, control in ((1, "cubic"), (2, "prague"))]
    queues = [queue["name"] for queue in found["queues"]]
    assert queues == ["lan classic", "lan l4s", "wan classic", "wan l4s"]
    total = sum(flow["gbit"] for flow in found["flows"])
    assert total == pytest.approx(found["per_second"]["gbit"], abs=1e-3)
    assert all(flow["rtt_us"] >= 2000 for flow in found["flows"] if flow["name"].startswith(("up", "probe")))
    assert found["per_second"]["gbit"] < 0.06 and "probe2" in found["samples"][0]["flows"]
    assert "dualpi2" in (tmp_path / "page.html").read_text()


def test_a_sweep_gives_one_table_and_a_search_fails_if_no_rate_meets_the_bound(tmp_path):
    swept = run([ACELINE, "bench", "--sweep", "mark=every:2,every:20", "--rate", "20Mbit", *BRIEF,
                 "--report", tmp_path / "page.html"], timeout=200)
    points = json.loads(swept.stdout)["points"]
    assert [point["settings"] for point in points] == [{"mark": "every:2"}, {"mark": "every:20"}]
    assert [point["figures"]["marks_lost"]["mean"] for point in points] == [0, 0]
    assert "every:20" in (tmp_path / "page.html").read_text()
    searched = run([ACELINE, "bench", "storm", "--search", "1ms", "--delay", "5ms", "--rate", "3kbit",
                    *BRIEF], check=False, timeout=200)
    (point,) = json.loads(searched.stdout)["points"]
    assert searched.returncode == 1 and "no rate passed" in point["problems"][0]
    assert [trial["gbit"] for trial in point["trials"]] == [3e-6, 1.5e-6]


def test_idle_flows_are_all_held():
    assert bench("idle", "--connections", "70000")["target_cost"]["flows"] == 70000


@pytest.mark.parametrize("arguments, message", [
    ("sideways", "workload"),
    ("--mark sometimes", "--mark: expected"),
    ("--mark burst:9/3", "longer than its period"),
    ("--duration 5", "--duration:"),
    ("--connections 0", "--connections:"),
    ("churn --direction up", "--direction: applies only"),
    ("--target 198.18.0.1:80", "--target: needs --client-device"),
    ("--client-device net_null0 --target 198.18.0.1:80", "needs --client-address"),
    ("--client-device net_null0 --client-address 198.18.0.2/24 --target 198.18.9.1:80", "--client-gateway"),
    ("idle --client-device net_null0 --client-address 198.18.0.2/24 --target 198.18.0.1:80", "allow 64512"),
    ("idle --rate 1Gbit", "--rate: applies only"),
    ("--rate 100/s", "a stream takes a rate"),
    ("--search 1ms", "--rate as the highest"),
    ("--sweep rte=1Gbit", "did you mean 'rate'"),
    ("--sweep rate=1Gbit,fast", "--rate:"),
    ("--samples", "needs --json"),
    ("--egress {rate:1Mbit}", "--egress:1:"),
    ("--congestion cubic,reno", "only rrul"),
    ("--cpu 1023", "--cpu: this process may use"),
    ("--report /nonexistent/page.html", "cannot write"),
])
def test_bad_options_exit_2(arguments, message):
    done = run([ACELINE, "bench", *arguments.split()], check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


# A discard service on port 9, or an endless source on any other.
SERVICE = """
import contextlib, socket, sys, threading
def serve(peer):
    with peer, contextlib.suppress(OSError):
        while peer.recv(65536) if sys.argv[1] == "9" else peer.send(bytes(65536)):
            pass
listener = socket.create_server(("198.18.0.1", int(sys.argv[1])))
while True:
    threading.Thread(target=serve, args=listener.accept()[:1]).start()
"""


@pytest.fixture
def linux_target(lab):
    """The generator's host, a Linux host at 198.18.0.1, and the options that join them."""
    generator, target = lab.appliance_host("generator"), lab.host("target")
    lab.cable(generator, "eth0", target, "eth0")
    target.ip("address add 198.18.0.1/24 dev eth0")
    return generator, target, ["--client-device", af_packet("eth0"), "--client-address", "198.18.0.2/24"]


def test_drives_haproxy_on_linux_as_both_its_client_and_its_server(lab, linux_target):
    generator, target, client = linux_target
    lab.cable(generator, "eth1", target, "eth1")
    target.ip("address add 198.18.1.1/24 dev eth1")
    settings = lab.directory / "haproxy.cfg"
    settings.write_text("global\n maxconn 100\nlisten one\n bind :80\n server only 198.18.1.2:5001\n")
    target.serve(f"haproxy -db -f {settings}", 80)
    found = bench("requests", "--connections", "4", "--request", "3000", "--response", "50000", *client,
                  "--target", "198.18.0.1:80", "--server-device", af_packet("eth1"),
                  "--server-address", "198.18.1.2/24", host=generator)
    assert found["connections"]["established"] == 4 and found["per_second"]["requests"] > 0


def test_an_endless_source_is_no_failure_and_a_mark_without_effect_is_named(linux_target):
    generator, target, client = linux_target
    target.sysctl("net.ipv4.tcp_ecn", 0)
    target.serve(["python3", "-c", SERVICE, "19"], 19)
    done = generator.run([ACELINE, "bench", "--direction", "down", "--mark", "all", *client, "--target",
                          "198.18.0.1:19", *(option for option in BRIEF if option != "--verify")])
    found = json.loads(done.stdout)
    assert found["connections"]["failed"] == 0 and found["per_second"]["gbit"] > 0
    assert any(note.startswith("--mark had no effect") for note in found["notes"])


def test_a_server_without_ecn_fails_a_run_with_marks(linux_target):
    generator, target, client = linux_target
    target.sysctl("net.ipv4.tcp_ecn", 0)
    target.serve(["python3", "-c", SERVICE, "9"], 9)
    done = generator.run([ACELINE, "bench", "--mark", "every:10", *client, "--target", "198.18.0.1:9",
                          *BRIEF], check=False)
    assert done.returncode == 1
    assert [fault["name"] for fault in json.loads(done.stdout)["faults"]] == ["no-ecn"]


@pytest.mark.skipif(not os.path.exists("/proc/sys/net/ipv4/tcp_ecn_option"),
                    reason="this kernel has no AccECN")
def test_linux_without_the_option_reports_just_the_marks_that_were_sent(linux_target):
    generator, target, client = linux_target
    target.sysctl("net.ipv4.tcp_ecn", 3)
    target.sysctl("net.ipv4.tcp_ecn_option", 0)
    target.serve(["python3", "-c", SERVICE, "9"], 9)
    found = bench("-n", "1", "--mark", "every:100", *client, "--target", "198.18.0.1:9", host=generator)
    assert [fault["name"] for fault in found["faults"]] == ["option-absent"]
    assert found["feedback"]["marks_due"] <= found["feedback"]["marks_reported"]
    assert found["feedback"]["invented"] == 0


def test_the_appliance_outlives_memif_peers_that_die_in_mid_transfer(lab):
    device = f"net_memif0,socket={lab.directory}/memif.sock,socket-abstract=no,role="
    box = Appliance(lab.appliance_host(), {
        "dpdk": {"sleep_when_idle": False},  # so that it is usually inside the driver
        "ports": [{"name": "lan", "device": device + "server", "addresses": ["198.18.0.1/24"]}],
        "services": [terminate("198.18.0.1:9", "discard")]})

    def client(number):
        return ["bulk", "--direction", "up", "--client-device", device + "client", "--target", "198.18.0.1:9",
                "--client-address", f"198.18.0.{2 + number}/24"]

    for number in range(8):
        peer = lab.start([ACELINE, "bench", *client(number), "--hugepages", "off", "--warm-up", "0s",
                          "--timeout", "60s", "--cpu", CPU], "bench")
        peer.wait_for_output("packets/s")
        box.process.wait_until(lambda: box.port("lan")["link_up"], "the link to come up")
        peer.kill()
        box.process.wait_until(lambda: not box.port("lan")["link_up"], "the link to go down")
    assert bench(*client(8))["per_second"]["gbit"] > 0
    box.stop()


@pytest.mark.parametrize("address, patience, reason", [
    ("198.18.0.9", "0.5s", "not even an answer to ARP"),
    ("198.18.0.1", "60s", "closed as refused"),
])
def test_a_silent_target_times_out_with_the_reason(linux_target, address, patience, reason):
    generator, _, client = linux_target
    done = generator.run([ACELINE, "bench", *client, "--target", f"{address}:80", "--timeout", patience,
                          "--hugepages", "off", "--sleep-when-idle"], check=False)
    assert done.returncode == 1 and reason in done.stderr


def test_sim_writes_a_capture_that_tshark_reads_and_the_analyzer_agrees_with(tmp_path):
    scenario, capture = tmp_path / "marks.yaml", tmp_path / "marks.pcap"
    scenario.write_text("access: {rate: 20Mbit, delay: 5ms, down: {mark: {every: 7}}}\n"
                        "flows: [{bytes: 500KB}]\n")
    found = json.loads(run([ACELINE, "sim", scenario, "--json", "--pcap", capture]).stdout)
    down = found["flows"][0]["legs"][0]["down"]
    assert down["made"] == down["learnt"] and down["made"]["ce_packets"] > 40
    marked = run(["tshark", "-r", capture, "-o", "tcp.check_checksum:TRUE", "-Y",
                  "ip.dsfield.ecn == 3 && tcp.checksum.status == 1 && !_ws.malformed"]).stdout
    assert len(marked.splitlines()) == down["made"]["ce_packets"]
    audited = json.loads(run([ACELINE, "analyze", capture, "--json"]).stdout)
    assert audited["connections"][0]["to_client"]["reported"] == down["learnt"]


def test_sim_exits_1_on_a_failed_flow_and_2_on_a_wrong_scenario(tmp_path):
    scenario = tmp_path / "dead.yaml"
    scenario.write_text("flows: [{bytes: 1}]\naccess: {outage: true}\n")
    assert run([ACELINE, "sim", scenario], check=False).returncode == 1
    scenario.write_text("flows: [{bytes: 1}]\naccess: {outgae: true}\n")
    done = run([ACELINE, "sim", scenario], check=False)
    assert done.returncode == 2 and "dead.yaml:2: access.outgae: unknown key" in done.stderr


@pytest.mark.parametrize("flow", ["{request: 100, response: 100}", "{bytes: 100, total: endless}"])
def test_sim_refuses_a_flow_that_holds_the_clock_still_and_needs_little_address_space(tmp_path, flow):
    scenario = tmp_path / "spins.yaml"
    scenario.write_text(f"duration: 1ms\nflows: [{flow}]\n")
    done = run(["prlimit", "--as=1000000000", ACELINE, "sim", scenario], check=False)
    assert done.returncode == 2 and "flow flow1 would never end" in done.stderr


def test_sim_sweeps_a_key_over_seeds_on_a_link_that_follows_a_trace(tmp_path):
    done = run([ACELINE, "sim", ROOT / "config/scenarios/wifi-and-web.yaml", "--sweep", "core.delay=5ms,40ms",
                "--sweep", "duration=3s", "--seeds", "3", "--json", "--report", tmp_path / "page.html"])
    near, far = (point["figures"]["web.completion_ms"] for point in json.loads(done.stdout)["points"])
    assert len(set(near["values"])) == 3 and 0 < near["ci95"] < far["mean"] - near["mean"]
    assert "access.down.l4s" in (tmp_path / "page.html").read_text()


def test_only_the_accurate_schemes_count_exactly_however_acks_go_missing():
    table = run([ROOT / "scripts/compare-feedback", "--flows", 2], timeout=300).stdout
    errors = [line.strip("| ").split(" | ")[1:] for line in table.splitlines() if line.endswith("% |")]
    classic, dctcp, _, ace_alone, with_option = zip(*errors)
    assert set(with_option) == {"0.0%"} and "0.0%" not in classic
    assert dctcp[0] == ace_alone[0] == "0.0%" != dctcp[-1]
