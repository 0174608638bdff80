"""The measurements that scripts/benchmark takes. Each returns its figures by name."""
import json
import os
import re
import time
from dataclasses import dataclass
from pathlib import Path

from rig import ACELINE, Appliance, Lab, af_packet, proxy

MARKS = ["--mark", "every:100"]
BULK = ["bulk", "--connections", 64, *MARKS]
PING = ["requests", "--connections", 1]
FULL_SEGMENTS = ["requests", "--request", 1448, "--response", 1448, *MARKS]
FRONT, BACK = "198.18.0.1:5001", "198.18.1.2:5001"


@dataclass
class Plan:
    generator_cpu: int
    target_cpu: int
    seconds: float
    idle_flows: int


class Generator:
    """`aceline bench`, in the background."""

    def __init__(self, plan, lab, arguments, host=None):
        self.output = lab.directory / "bench.json"
        # It outlasts the time in which the target is watched, which begins at its first line of progress.
        command = ["sh", "-c", f'exec "$@" >{self.output}', "sh", ACELINE, "bench", *arguments, "--json",
                   "--cpu", plan.generator_cpu, "--timeout", "30s", "--warm-up", "0.5s",
                   "--duration", f"{plan.seconds + 0.8}s"]
        self.process = host.start(command) if host else lab.start(command, "bench")

    def wait_until_measuring(self):
        self.process.wait_for_output("packets/s", timeout=600)

    def result(self):
        assert self.process.wait(600) == 0, self.process.output() + self.output.read_text()
        return json.loads(self.output.read_text())


def in_process(plan, *arguments):
    with Lab() as lab:
        found = Generator(plan, lab, [*arguments, "--target-cpu", plan.target_cpu]).result()
    cost, feedback = found["target_cost"], found["feedback"]
    return {**with_rates(found["per_second"], cost["busy_share"]),
            "generator_busy_share": found["generator"]["busy_share"],
            "cycles_per_segment": cost["cycles_per_segment"], "cycles_per_frame": cost["cycles_per_frame"],
            "p50_us": (found["request_us"] or {}).get("p50", 0), "marks_sent": feedback["marks_sent"],
            "marks_lost": feedback["lost"], "marks_invented": feedback["invented"]}


def with_rates(each_second, busy_share):
    figures = {"busy_share": busy_share}
    for name in {"gbit", "connections", "requests", "packets"} & each_second.keys():
        figures[f"{name}_per_second"] = each_second[name]
        figures[f"{name}_per_busy_second"] = each_second[name] / busy_share
    return figures


def core_busy_share(cpu, seconds):
    """All that the core does in that time, in any process or in the kernel."""
    def spare_seconds():
        fields = re.search(rf"^cpu{cpu} (.*)", Path("/proc/stat").read_text(), re.MULTILINE)[1].split()
        idle, iowait, stolen = int(fields[3]), int(fields[4]), int(fields[7])
        return (idle + iowait + stolen) / os.sysconf("SC_CLK_TCK")
    spare, began = spare_seconds(), time.monotonic()
    time.sleep(seconds)
    return max(1 - (spare_seconds() - spare) / (time.monotonic() - began), 0.01)


def worker_busy_share(appliance, seconds):
    """The polls in which a frame moved or a connection had work."""
    before = appliance.stats()["workers"][0]
    time.sleep(seconds)
    after = appliance.stats()["workers"][0]
    busy, total = (after[key] - before[key] for key in ("busy_seconds", "total_seconds"))
    return busy / total


def steer(host, interface, cpu):
    """veth would receive on the sender's core. This moves the work to the receiver's, as a NIC would."""
    mask = f"{1 << cpu % 32:x}" + ",00000000" * (cpu // 32)
    host.run(["sh", "-c", f"echo {mask} >/sys/class/net/{interface}/queues/rx-0/rps_cpus"])


def cable_through(plan, lab, middle, ends, kernel_offloads):
    for subnet, (interface, end) in enumerate(zip(("lan0", "wan0"), ends)):
        far = f"eth{subnet}"
        lab.cable(end, far, middle, interface)
        steer(end, far, plan.generator_cpu)
        steer(middle, interface, plan.target_cpu)
        for host, name in ((end, far), (middle, interface)) if kernel_offloads else ():
            host.run(f"ethtool -K {name} tx on gso on gro on")


def start_haproxy(plan, lab, middle):
    middle.ip("address add 198.18.0.1/24 dev lan0", "address add 198.18.1.1/24 dev wan0")
    middle.sysctl("net.ipv4.tcp_tw_reuse", 1)
    middle.sysctl("net.ipv4.ip_local_port_range", "1024 65535")
    settings = lab.directory / "haproxy.cfg"
    settings.write_text(f"""
global
    nbthread 1
    maxconn 400
    tune.pipesize 1048576
defaults
    mode tcp
    option splice-auto
    timeout connect 10s
    timeout client 60s
    timeout server 60s
listen bench
    bind {FRONT} backlog 4096
    server only {BACK}
""")
    middle.serve(["taskset", "-c", plan.target_cpu, "haproxy", "-db", "-f", settings], 5001)


def generator_ports(client, server):
    return ["--client-device", client, "--client-address", "198.18.0.2/24", "--target", FRONT,
            "--server-device", server, "--server-address", "198.18.1.2/24"]


def more_addresses(count):
    return [f"--client-address=198.18.0.{3 + i}/24" for i in range(count)]


def haproxy_with_bench(plan, workload):
    with Lab() as lab:
        middle, generator = lab.host("haproxy"), lab.appliance_host("generator")
        cable_through(plan, lab, middle, (generator, generator), kernel_offloads=False)
        middle.run("ethtool -K lan0 gro on")
        middle.run("ethtool -K wan0 gro on")
        start_haproxy(plan, lab, middle)
        arguments = [workload, *generator_ports(af_packet("eth0"), af_packet("eth1")), *more_addresses(7)]
        load = Generator(plan, lab, arguments, generator)
        load.wait_until_measuring()
        busy = core_busy_share(plan.target_cpu, plan.seconds)
        return with_rates(load.result()["per_second"], busy)


def start_aceline(plan, host, devices, sources=1, dpdk=None, **sections):
    own = [f"198.18.1.{101 + i}" for i in range(sources)]
    ports = [{"name": "lan", "device": devices[0], "addresses": ["198.18.0.1/24"]},
             {"name": "wan", "device": devices[1], "addresses": [f"{address}/24" for address in own]}]
    dpdk = {"workers": [plan.target_cpu], "hugepages": "auto", "sleep_when_idle": False, **(dpdk or {})}
    return Appliance(host, {"dpdk": dpdk, "ports": ports, "services": [proxy(FRONT, BACK, sources=own)],
                            **sections})


def iperf3_through(plan, target):
    with Lab() as lab:
        client, server = lab.host("client"), lab.host("server")
        middle = lab.host("haproxy") if target == "haproxy" else lab.appliance_host()
        cable_through(plan, lab, middle, (client, server), kernel_offloads=target == "haproxy")
        client.ip("address add 198.18.0.2/24 dev eth0")
        server.ip("address add 198.18.1.2/24 dev eth1")
        if target == "haproxy":
            start_haproxy(plan, lab, middle)
        else:
            box = start_aceline(plan, middle, ["net_af_xdp0,iface=lan0", "net_af_xdp1,iface=wan0"])
        pinned = ["taskset", "-c", plan.generator_cpu, "iperf3", "--port", 5001]
        server.serve([*pinned, "--server"], 5001)
        sender = client.start([*pinned, "--client", "198.18.0.1", "--parallel", 8, "--zerocopy", "--json",
                               "--omit", 1, "--time", round(plan.seconds + 0.6)])
        time.sleep(1)
        busy = (core_busy_share(plan.target_cpu, plan.seconds) if target == "haproxy"
                else worker_busy_share(box, plan.seconds))
        assert sender.wait() == 0, sender.output()
        received = json.loads(sender.output())["end"]["sum_received"]
        return with_rates({"gbit": received["bits_per_second"] / 1e9}, busy)


def memif_devices(lab, role, extra=""):
    return [f"net_memif{i},role={role},id={i},socket={lab.directory}/memif.sock,socket-abstract=no,"
            f"mac=02:00:00:00:{'0a' if role == 'server' else '0b'}:0{i}{extra}" for i in range(2)]


def over_memif(plan, zero_copy):
    """Only a memif client can do without copies, and it needs its server to be there when it starts."""
    with Lab() as lab:
        load = Generator(plan, lab, [*BULK,
                                     *generator_ports(*memif_devices(lab, "server"))])
        load.process.wait_until((lab.directory / "memif.sock").exists, "the memif socket")
        box = start_aceline(plan, lab.appliance_host(),
                            memif_devices(lab, "client", ",zero-copy=yes" if zero_copy else ""),
                            dpdk={"eal_arguments": ["--single-file-segments"]} if zero_copy else None)
        load.wait_until_measuring()
        busy = worker_busy_share(box, plan.seconds)
        return with_rates(load.result()["per_second"], busy)


def resident_bytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * sum(map(int, re.findall(r"(?:VmRSS|HugetlbPages):\s*(\d+)", status)))


def idle_cost(plan, count):
    """What the process holds with that many flows, less what it holds with none and no tables for them."""
    addresses = count // 50_000 + 1
    with Lab() as lab:
        host, devices = lab.appliance_host(), memif_devices(lab, "server")
        empty = start_aceline(plan, host, devices, limits={"flows": 1, "half_open": 1, "time_wait": 1})
        baseline = resident_bytes(empty.process)
        empty.stop()
        box = start_aceline(plan, host, devices, addresses, limits={"flows": count})
        load = Generator(plan, lab, ["idle", "--connections", count, *more_addresses(addresses - 1),
                                     *generator_ports(*memif_devices(lab, "client"))])
        load.wait_until_measuring()
        stats, held = box.stats(), resident_bytes(box.process)
        flows = stats["flows"]
        assert flows == count, f"the appliance has {flows} flows"
        return {"flows": flows, "bytes_per_flow": (held - baseline) / flows,
                "busy_us_per_flow": stats["workers"][0]["busy_seconds"] * 1e6 / flows}


CASES = {
    "aceline_bulk": lambda plan: in_process(plan, *BULK),
    "haproxy_bulk": lambda plan: iperf3_through(plan, "haproxy"),
    "forwarder_bulk": lambda plan: in_process(plan, *BULK, "--through", "forwarder"),
    "bridge_bulk": lambda plan: in_process(plan, *BULK, "--through", "bridge"),
    "aceline_connections": lambda plan: in_process(plan, "churn", *MARKS),
    "haproxy_connections": lambda plan: haproxy_with_bench(plan, "churn"),
    "aceline_requests": lambda plan: in_process(plan, "requests", *MARKS),
    "haproxy_requests": lambda plan: haproxy_with_bench(plan, "requests"),
    "aceline_100_flows": lambda plan: in_process(plan, *FULL_SEGMENTS, "--connections", 100),
    "aceline_100000_flows": lambda plan: in_process(plan, *FULL_SEGMENTS, "--connections", 100_000),
    "aceline_storm": lambda plan: in_process(plan, "storm", "--connections", 64),
    "aceline_latency": lambda plan: in_process(plan, *PING),
    "forwarder_latency": lambda plan: in_process(plan, *PING, "--through", "forwarder"),
    "aceline_af_xdp_iperf3": lambda plan: iperf3_through(plan, "aceline"),
    "aceline_memif": lambda plan: over_memif(plan, zero_copy=False),
    "aceline_memif_zero_copy": lambda plan: over_memif(plan, zero_copy=True),
    "aceline_idle": lambda plan: idle_cost(plan, plan.idle_flows),
    "aceline_idle_tenth": lambda plan: idle_cost(plan, max(plan.idle_flows // 10, 1)),
}
