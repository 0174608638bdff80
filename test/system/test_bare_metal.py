"""The program as it ships, in a guest with an IOMMU, hugepages and two PCI NICs that it takes through vfio.

    outside: curl  lan0 --- vmxnet3  aceline  e1000e --- wan0  outside: nginx
"""
import json
import re

import pytest

from guest import fetch_kernel
from rig import ACELINE, ROOT, Nginx, proxy, terminate

VMXNET3, E1000E = "0000:00:03.0", "0000:00:04.0"
GUEST_PATIENCE = 400
SMALL = {"dpdk": {"workers": [0, 0], "hugepages": "on", "sleep_when_idle": True},
         "limits": {"flows": 1024, "half_open": 256, "time_wait": 1024, "buffers": 4096}}
SHORT_QUEUE = {"limit": 1024}
CONFIGS = {
    "nics": {"ports": [{"name": "lan", "device": VMXNET3, "egress": SHORT_QUEUE,
                        "addresses": ["198.18.0.1/24", "2001:db8::1/64"]},
                       {"name": "wan", "device": E1000E, "egress": SHORT_QUEUE,
                        "addresses": ["198.18.1.1/24", "2001:db8:1::1/64"]}],
             "services": [proxy("198.18.0.1:80", "198.18.1.2:8080"),
                          proxy("[2001:db8::1]:80", "[2001:db8:1::2]:8080")]},
    "bond": {"ports": [{"name": "lan", "bond": ["net_tap0,iface=member0", "net_tap1,iface=member1"],
                        "addresses": ["198.18.2.1/24"], "egress": SHORT_QUEUE}],
             "services": [terminate("198.18.2.1:7", "echo")]}}


class Machine:
    """Runs bare_metal_guest.sh, which waits in the middle for our traffic."""

    def __init__(self, lab):
        fetch_kernel()
        self.shared = lab.directory / "shared"
        self.shared.mkdir()
        for name, config in CONFIGS.items():
            (self.shared / f"{name}.yaml").write_text(json.dumps({**SMALL, **config}))
        self.outside = lab.host("outside")
        qemu = ["-machine kernel-irqchip=split -device intel-iommu,intremap=on"]
        for tap, model, slot, addresses in (("lan0", "vmxnet3", 3, ("198.18.0.2/24", "2001:db8::2/64")),
                                            ("wan0", "e1000e", 4, ("198.18.1.2/24", "2001:db8:1::2/64"))):
            self.outside.ip(f"tuntap add {tap} mode tap", f"link set {tap} up",
                            *(f"address add {address} dev {tap}" for address in addresses))
            qemu.append(f"-netdev tap,id={tap},ifname={tap},script=no,downscript=no "
                        f"-device {model},netdev={tap},addr={slot},romfile=")
        self.guest = self.outside.start(
            [ROOT / "scripts/linux-guest", "--share", self.shared, "--timeout", GUEST_PATIENCE,
             "--append", "intel_iommu=on", "--qemu", " ".join(qemu), "--",
             ROOT / "test/system/bare_metal_guest.sh", ACELINE, ROOT / "scripts/setup-host"], cwd=self.shared)

    def read(self, name, once="serving"):
        """A file that the guest has finished by the time that it makes the file `once`."""
        self.guest.wait_until((self.shared / once).exists, once, GUEST_PATIENCE)
        return (self.shared / name).read_text()

    def finish(self):
        (self.shared / "transferred").touch()
        assert self.guest.wait(GUEST_PATIENCE) == 0, self.guest.output()


@pytest.fixture(scope="module")
def started(module_lab):
    return Machine(module_lab)


@pytest.fixture
def machine(started):
    yield started
    for log in started.shared.glob("*.log"):
        print(f"--- {log.name}\n{log.read_text()}")


def test_setup_host_refuses_a_nic_that_carries_a_route(machine):
    assert re.search(r"carries a route \(198.19.0.0/24.*--force.*\nexit status 2", machine.read("routed.log"))


def test_run_says_how_to_bind_a_nic(machine):
    assert re.search(f"bound to vmxnet3.*--bind {VMXNET3}.*\nexit status 2", machine.read("unbound.log"))


def test_ports_lists_both_nics(machine):
    ports = {port["device"]: port for port in json.loads(machine.read("ports.json"))["ports"]}
    assert [(ports[nic]["kernel_driver"], ports[nic]["driver"]) for nic in (VMXNET3, E1000E)] == [
        ("vfio-pci", "net_vmxnet3"), ("vfio-pci", "net_e1000_em")]
    assert {"checksum", "tso", "lro"} <= set(ports[VMXNET3]["offloads"])


def test_verified_traffic_crosses_both_nics(machine):
    log = machine.read("nics.log")
    assert "on hugepages" in log
    assert re.search("vmxnet3 .*2 queues with RSS; checksums by the NIC; TSO while CWR.*LRO off", log)
    web = Nginx(machine.outside)
    for url in "http://198.18.0.1", "http://[2001:db8::1]":
        web.check_transfers(machine.outside, url, 2_000_000)
    machine.finish()
    assert "never returned" not in machine.read("nics.log")
    assert machine.read("unbind.log") == f"{VMXNET3} is bound to vmxnet3\n"
    stats = json.loads(machine.read("nics.json"))
    assert stats["counters"]["offload"]["tso_frames"] > 0
    for port in stats["ports"]:
        counters = port["counters"]["nic"]
        assert counters["tx_bytes"] > 4_000_000
        assert counters["drop_unsendable"] == counters["drop_tx_error"] == 0


def test_an_idle_lacp_bond_stays_up_and_survives_a_lost_member(machine):
    machine.finish()
    partner_states = re.findall(r"details partner.*?port state: (\d+)", machine.read("idle-bond"), re.DOTALL)
    collecting_and_distributing = 0x30
    assert [int(state) & 0xf0 for state in partner_states] == [collecting_and_distributing] * 2
    assert machine.read("echoes").split() == ["fresh"] * 8 + ["survived"] * 8
