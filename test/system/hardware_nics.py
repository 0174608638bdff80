"""DPDK's own virtio and igb drivers, under vfio, on QEMU's NICs; and virtio-user on Linux's vhost-net."""
import concurrent.futures
import json
import re

import pytest

from guest import Guest
from hardware_rig import IOMMU, SLOW, SMALL, GuestAppliance, port, tap
from operating import echoes
from rig import ACELINE, ROOT, Nginx, proxy, terminate, wait_for

VIRTIO = "0000:00:0a.0"
IGB, PF, *CABLED = (f"0000:0{bus}:00.0" for bus in (1, 2, 3, 4))
SETUP_HOST = ["env", f"ACELINE={ACELINE}", ROOT / "scripts/setup-host"]


@pytest.fixture(scope="module")
def machine(module_lab):
    outside = module_lab.host("outside")
    return Guest(module_lab, home=outside, options=["--append", "intel_iommu=on", "--mem", 1536], devices=[
        tap(outside, "lan0", "198.18.0.2/24", "2001:db8::2/64", queues=4),
        tap(outside, "wan0", "198.18.1.2/24", "2001:db8:1::2/64"),
        tap(outside, "pf0", "198.18.2.2/24", "2001:db8:2::2/64"), *IOMMU,
        "-device virtio-net-pci,netdev=lan0,addr=a,romfile=,mq=on,rss=on,vectors=10,"
        "disable-legacy=on,iommu_platform=on",
        "-netdev hubport,id=one,hubid=0 -netdev hubport,id=other,hubid=0",
        # Each needs a bus of its own, for its VFs.
        *(f"-device pcie-root-port,id=bus{bus},addr={0x10 + bus:x},chassis={bus} "
          f"-device igb,netdev={netdev},bus=bus{bus},romfile="
          for bus, netdev in enumerate(("wan0", "pf0", "one", "other"), 1))])


@pytest.fixture
def appliance(machine, request):
    made = []

    def configure(**config):
        made.append(GuestAppliance(machine, request.node.name, config))
        return made[0]
    yield configure
    for box in made:
        print(box.output())
        box.stop()


def prepare_and_start(box):
    box.linux.run([*SETUP_HOST, "--config", box.file], timeout=SLOW)
    box.start()


def test_virtio_and_igb_steer_both_legs_to_their_worker_and_cut_super_segments(machine, appliance):
    box = appliance(dpdk={**SMALL["dpdk"], "workers": [0, 0, 0]},
                    ports=[port("lan", VIRTIO, "198.18.0.1/24", "2001:db8::1/64"),
                           port("wan", IGB, "198.18.1.1/24", "2001:db8:1::1/64")],
                    services=[proxy("198.18.0.1:80", "198.18.1.2:8080"),
                              proxy("[2001:db8::1]:80", "[2001:db8:1::2]:8080")])
    check = [ACELINE, "check", "--host", "-c", box.file]
    before = box.linux.run(check, check=False)
    assert before.returncode == 1 and f"--bind {IGB}" in before.stdout and "--hugepages" in before.stdout
    prepare_and_start(box)
    assert "stops" not in box.linux.run(check).stdout
    assert len(re.findall("3 queues with RSS; checksums by the NIC; TSO while CWR", box.output())) == 2

    web = Nginx(machine.home)
    wait_for(lambda: all(one["link_up"] for one in box.ask("stats")["ports"]), "the links")
    for url in "http://198.18.0.1", "http://[2001:db8::1]":
        web.check_transfers(machine.home, url, 2_000_000)
    idle = [machine.home.connect(address, 80) for address in ["198.18.0.1", "2001:db8::1"] * 20]
    stats = box.ask("stats")
    for connection in idle:
        connection.close()
    assert all(worker["flows"] > 0 for worker in stats["workers"])
    assert stats["counters"]["pipeline"]["handed_over"] < 60  # only ARP and NDP, of thousands of frames
    assert stats["counters"]["offload"]["tso_frames"] > 0
    assert [one["counters"]["nic"]["drop_unsendable"] for one in stats["ports"]] == [0, 0]


def test_probe_finds_that_igb_clears_cwr_and_ends_with_a_transfer(machine):
    machine.root.run([*SETUP_HOST, "--hugepages", 128, "--bind", CABLED[0], "--bind", CABLED[1]],
                     timeout=SLOW)
    done = machine.root.run([ACELINE, "probe", *CABLED, "--json"], check=False, timeout=SLOW)
    print(done.stdout, done.stderr)
    found = json.loads(done.stdout)
    assert found["tso"]["altered_flags"] == {"first": [], "middle": ["CWR"], "last": ["CWR"]}
    assert found["offload"].startswith("{tso: on, tso_keeps_cwr: false")
    assert done.returncode == 0 and found["transfer"]["passed"] and found["transfer"]["super_segments"] > 0
    assert "8086:10c9" in found["circumstances"]["device"]


def test_a_vf_serves_ipv6_and_the_run_ends_when_its_pf_resets_it(machine, appliance):
    linux, device = machine.root, f"/sys/bus/pci/devices/{PF}"
    linux.run("modprobe igb", timeout=SLOW)
    interface = linux.run(f"ls {device}/net").stdout.strip()
    linux.call("write_file", f"{device}/sriov_numvfs", "1")
    linux.ip(f"link set {interface} up", f"link set {interface} vf 0 mac 02:00:00:00:00:77")
    wait_for(lambda: "LOWER_UP" in linux.ip(f"link show {interface}"), "the PF's link")
    vf = linux.run(f"readlink {device}/virtfn0").stdout.strip().rpartition("/")[2]
    box = appliance(ports=[port("lan", vf, "198.18.2.1/24", "2001:db8:2::1/64")],
                    services=[terminate("198.18.2.1:7", "echo"), terminate("[2001:db8:2::1]:7", "echo")])
    prepare_and_start(box)
    assert "net_e1000_igb_vf" in box.output()
    for address in "198.18.2.1", "2001:db8:2::1":
        with machine.home.connect(address, 7) as connection:
            assert echoes(connection, 50_000)
    linux.ip(f"link set {interface} down", f"link set {interface} up")
    assert box.wait() == 1 and "port lan: the device was reset" in box.output()


MARKS = """
table ip marks {
    counter made {}
    chain leaving {
        type filter hook output priority 0
        meta length > 200 ip ecn != not-ect numgen inc mod 20 == 9 ip ecn set ce counter name made
    }
}"""


@pytest.mark.parametrize("tcp_ecn, feedback", [(1, "classic"), (3, "accecn")])
def test_super_segments_from_linux_come_through_vhost_net(machine, appliance, tcp_ecn, feedback):
    """Those of AccECN are marked whole, but Linux cuts them before a tap gets them."""
    linux, size = machine.root, 2_000_000
    linux.run("modprobe -a vhost_net tun", timeout=SLOW)
    box = appliance(ports=[port("lan", "virtio_user0,path=/dev/vhost-net,iface=vhost0,queue_size=1024",
                                "198.18.3.1/24", mac="02:00:00:00:00:31", rx_descriptors=1024,
                                offload={"lro": "on"})],
                    services=[terminate("198.18.3.1:7", "echo")])
    box.start()
    linux.ip("address add 198.18.3.2/24 dev vhost0", "link set vhost0 up")
    for name, value in ("ecn", tcp_ecn), ("early_retrans", 0), ("rto_min_us", 10_000_000):
        linux.sysctl(f"net.ipv4.tcp_{name}", value)
    linux.run("nft -f -", input="flush ruleset" + MARKS, timeout=SLOW)
    connection = linux.connect("198.18.3.1", 7)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        sent = threads.submit(connection.send, size)
        assert connection.receive(size) == (size, sent.result())
    connection.wait_until_acknowledged()
    theirs, ours = connection.info(), box.ask("flows")["flows"][0]["client"]
    counters = box.ask("stats")["counters"]
    connection.close()
    made = re.search(r"packets (\d+) bytes (\d+)", linux.run("nft list counter marks made").stdout)
    packets, with_headers = map(int, made.groups())
    assert theirs["feedback"] == ours["feedback"] == feedback
    assert counters["wire"]["drop_short_ip"] == 0
    assert 0 < with_headers - 64 * packets <= ours["received"]["ce_bytes"] <= with_headers - 52 * packets
    if feedback == "accecn":
        assert theirs["reported"] == ours["received"]
    else:
        assert counters["offload"]["lro_frames"] > 0
