"""Our queues under Linux 7's senders, and our senders in its fq_codel, on a path of 10 Mbit/s and 20 ms.

Marks must be counted exactly on any machine. With ACELINE_COMPARE=1, which needs an idle one, the transfers
are longer and their figures must also agree with those of `sim`, where both halves are ours. The whole path
then runs four times slower, so that the emulated guest's jitter is small beside the queues' thresholds.
"""
import concurrent.futures
import json
import os

import pytest

from guest import GuestHost
from rig import ACELINE, PATIENCE, Appliance, af_packet, run, terminate

COMPARE = os.environ.get("ACELINE_COMPARE") == "1"
SIZE = 16_000_000 if COMPARE else 1_500_000
SLOWER = 4 if COMPARE else 1
RATE = f"{10_000 // SLOWER}kbit"
RTT, TARGET, DISTANT_TARGET, INTERVAL = (f"{ms * SLOWER}ms" for ms in (20, 5, 50, 100))
ACK_DELAY = f"tc qdisc add dev eth0 root netem delay {RTT}"
STEP = {"aqm": "step", "target": TARGET}
FQ_CODEL = {"aqm": "fq-codel", "target": TARGET, "interval": INTERVAL}
AGAINST_SIM = pytest.mark.parametrize("against_sim", [True] if COMPARE else [False, pytest.param(
    True, marks=pytest.mark.skip(reason="this comparison needs ACELINE_COMPARE=1 and an idle machine"))],
    ids=lambda compares: "against_sim" if compares else "marks")


def compare_with_sim(lab, congestion, queue, seconds, marks, delay_ms=None):
    scenario = lab.directory / "scenario.yaml"
    scenario.write_text(json.dumps({
        "profiles": {"sender": {"congestion": congestion}},
        "access": {"up": {"delay": RTT}, "down": {"rate": RATE, "queue": queue}},
        "flows": [{"bytes": SIZE, "server": "sender"}]}))
    found = json.loads(run([ACELINE, "sim", scenario, "--json"]).stdout)
    link = found["bottlenecks"][0]
    figures = [("Mbit/s", SIZE * 8e-6 / seconds, found["flows"][0]["goodput_bps"] / 1e6, 0.05),
               ("CE marks", marks, link["ce_marks"], 0.35)]
    if delay_ms is not None:
        figures.append(("mean delay, ms", delay_ms, link["delay_ms"]["mean"], 0.35))
    for name, real, simulated, _ in figures:
        print(f"{congestion}, {queue['aqm']}: {name}: {real:.2f} with Linux, {simulated:.2f} in sim")
    for name, real, simulated, tolerance in figures:
        assert real == pytest.approx(simulated, rel=tolerance), name


@AGAINST_SIM
@pytest.mark.parametrize("congestion, queue", [("cubic", FQ_CODEL), ("dctcp", STEP)])
def test_linux_answers_the_marks_of_our_queue(linux7, lab, congestion, queue, against_sim):
    middle = lab.appliance_host()
    receiver = linux7.plug(middle, "lan0", ["198.18.0.2/24"])
    sender = linux7.plug(middle, "wan0", ["198.18.0.3/24"])
    receiver.run(ACK_DELAY)
    linux7.root.run(f"modprobe tcp_{congestion}", check=False)
    sender.ip(f"route replace 198.18.0.2 dev eth0 congctl {congestion}")
    appliance = Appliance(middle, {
        "ports": [{"name": "lan", "device": af_packet("lan0"), "egress": {"rate": RATE, **queue}},
                  {"name": "wan", "device": af_packet("wan0")}],
        "inline": {"between": ["lan", "wan"], "intercept": []}})
    listener = receiver.listen(80)
    sending = sender.connect("198.18.0.2", 80, SLOWER * PATIENCE)
    receiving = listener.accept()
    assert congestion in sender.run("ss -Hti").stdout
    with concurrent.futures.ThreadPoolExecutor() as threads:
        sent = threads.submit(sending.send, SIZE)
        received = receiving.receive(SIZE)
        assert received == (SIZE, sent.result(PATIENCE))
    sending.wait_until_acknowledged()

    egress = appliance.stats()["ports"][0]["egress"]
    marks = egress["counters"]["ce_marks"]
    assert marks > 0
    assert marks == receiving.info()["received"]["ce_packets"]
    assert sending.info()["reported"]["ce_bytes"] == receiving.info()["received"]["ce_bytes"]
    assert egress["counters"]["drop_queue_full"] == 0
    delay_ms = egress["queues"][0]["delay"]["mean_seconds"] * 1e3
    if against_sim:
        compare_with_sim(lab, congestion, queue, receiving.receive_seconds(), marks, delay_ms)


@pytest.fixture
def router_and_receiver(linux7, lab):
    """middle lan0 --- eth0 router slow --- far receiver, the last two in the guest."""
    middle = lab.appliance_host()
    router = linux7.plug(middle, "lan0", ["198.18.0.2/24"])
    receiver = GuestHost(linux7, f"{router.namespace}-far")
    linux7.root.ip(f"netns add {receiver.namespace}")
    router.ip(f"link add slow type veth peer name far netns {receiver.namespace}",
              "address add 198.18.1.1/24 dev slow", "link set slow up")
    receiver.ip("address add 198.18.1.2/24 dev far", "link set far up", "route add default via 198.18.1.1")
    receiver.sysctl("net.ipv4.tcp_ecn", 3)
    router.sysctl("net.ipv4.ip_forward", 1)
    router.run("ethtool -K eth0 gro off")
    yield middle, router, receiver
    for opened in list(receiver.sockets):
        opened.close()
    linux7.root.ip(f"netns delete {receiver.namespace}")


@AGAINST_SIM
@pytest.mark.parametrize("congestion, queue, options", [
    ("prague", STEP, f"ce_threshold {TARGET} ce_threshold_selector 0x1/0x1 target {DISTANT_TARGET}"),
    ("dctcp", STEP, f"ce_threshold {TARGET} target {DISTANT_TARGET}"),
    ("cubic", FQ_CODEL, f"target {TARGET} interval {INTERVAL}")], ids=["prague", "dctcp", "cubic"])
def test_our_senders_answer_the_marks_of_linux_fq_codel(
        router_and_receiver, lab, congestion, queue, options, against_sim):
    middle, router, receiver = router_and_receiver
    router.run(ACK_DELAY)
    router.run("tc -batch -", input=(
        f"qdisc add dev slow root handle 1: tbf rate {RATE} burst 1600 latency 1s\n"
        f"qdisc add dev slow parent 1:1 fq_codel {options}\n"))
    appliance = Appliance(middle, {
        "ports": [{"name": "lan", "device": af_packet("lan0"), "addresses": ["198.18.0.1/24"],
                   "gateway": "198.18.0.2"}],
        "profiles": {"sender": {"congestion": congestion}},
        "services": [terminate("198.18.0.1:80", "http", client="sender")]})
    connection = receiver.connect("198.18.0.1", 80)
    connection.send(f"GET /{SIZE} HTTP/1.1\r\nHost: test\r\n\r\n")
    assert connection.receive(SIZE)[0] == SIZE

    def leg():
        return appliance.flows()[0]["client"]
    appliance.process.wait_until(lambda: leg()["bytes_acknowledged"] > SIZE, "the last ACK")
    marks = connection.info()["received"]
    assert marks["ce_packets"] > 0
    assert (marks["ect1_bytes"] > 0) == (congestion == "prague")
    assert leg()["congestion"] == congestion
    appliance.process.wait_until(
        lambda: leg()["reported"]["ce_bytes"] == connection.info()["received"]["ce_bytes"], "every mark")
    if against_sim:
        compare_with_sim(lab, congestion, queue, connection.receive_seconds(), marks["ce_packets"])
