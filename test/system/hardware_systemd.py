"""The package under systemd, as process 1 of a guest whose disk lasts from one boot to the next."""
import json
import re
import shlex

import pytest

from guest import AGENT, Guest, fetch_kernel
from hardware_rig import IOMMU, SLOW, SMALL, port, tap
from operating import echoes
from rig import ROOT, run, terminate, wait_for

NIC = "0000:00:0a.0"
CONFIG = {**SMALL, "ports": [port("lan", NIC, "198.18.0.1/24")],
          "services": [terminate("198.18.0.1:7", "echo")]}
AGENT_UNIT = f"[Service]\nExecStart={' '.join(AGENT)}\n[Install]\nWantedBy=multi-user.target"
# The guest's files are this machine's, so its services, timers and mounts are taken away first.
INSTALL = f"""
rm -rf /etc/systemd/system/* /etc/rc?.d /etc/init.d /etc/fstab /.dockerenv
rm -f /var/lib/man-db/auto-update  # it would take minutes
echo {shlex.quote(AGENT_UNIT)} >/etc/systemd/system/agent.service
dpkg --install "$0"
echo {shlex.quote(json.dumps(CONFIG))} >/etc/aceline/aceline.yaml
systemctl enable aceline agent
systemctl mask timers.target getty.target ldconfig systemd-logind systemd-firstboot
touch "$0.installed"
sync
exec busybox poweroff -f
"""
STOP_A_WORKER = """
import ctypes, pathlib, sys
[thread] = [int(task.name) for task in pathlib.Path(f"/proc/{sys.argv[1]}/task").iterdir()
            if (task / "comm").read_text() == "worker-0\\n"]
seize, interrupt, any_thread = 0x4206, 0x4207, 0x40000000
libc = ctypes.CDLL(None)
assert libc.ptrace(seize, thread, None, None) == libc.ptrace(interrupt, thread, None, None) == 0
while libc.waitpid(thread, None, any_thread) == thread:
    pass
"""


class Server:
    """The first boot installs and enables the service, and the second is systemd's."""

    def __init__(self, lab):
        self.outside = lab.host("outside")
        netdev = tap(self.outside, "lan0", "198.18.0.2/24")
        disk = ["--disk", lab.directory / "disk"]
        shared = lab.directory / "shared"
        package = run([ROOT / "scripts/package", shared], timeout=900).stdout.strip()
        fetch_kernel()
        done = self.outside.run([ROOT / "scripts/linux-guest", *disk, "--share", shared,
                                 "--timeout", SLOW - 10, "--",
                                 "bash", "-ec", INSTALL, package], timeout=SLOW)
        assert list(shared.glob("*.installed")), done.stdout
        nic = "-device virtio-net-pci,netdev=lan0,addr=a,romfile=,disable-legacy=on,iommu_platform=on"
        self.guest = Guest(lab, [netdev, *IOMMU, nic], self.outside, [*disk, "--append", "intel_iommu=on"],
                           ["/lib/systemd/systemd", "--unit=multi-user.target"])

    def run(self, command, **options):
        return self.guest.root.run(command, timeout=SLOW, **options).stdout

    def unit(self):
        shown = self.run("systemctl show aceline -p ActiveState,MainPID,NRestarts")
        return dict(line.split("=") for line in shown.splitlines())

    def serving(self, other_than=None):
        """Waits for the service, checks that traffic passes, and returns its process id."""
        def main_process():
            unit = self.unit()
            assert unit["ActiveState"] != "failed", self.journal()
            return unit["ActiveState"] == "active" and unit["MainPID"] != other_than and unit["MainPID"]
        pid = wait_for(main_process, "the service", SLOW)
        with self.outside.connect("198.18.0.1", 7) as connection:
            assert echoes(connection, 50_000)
        assert self.run(f"stat -c %U /proc/{pid}") == "aceline\n"
        return pid

    def journal(self):
        return self.run("journalctl -b -o cat -u aceline -u aceline-host")


@pytest.fixture(scope="module")
def installed(module_lab):
    return Server(module_lab)


@pytest.fixture
def server(installed):
    yield installed
    print(installed.journal())


def test_the_enabled_service_binds_its_nic_and_serves_after_a_boot(server):
    server.serving()
    assert f"{NIC} is bound to vfio-pci" in server.journal() and "on hugepages" in server.journal()


def test_it_is_restarted_after_a_crash(server):
    pid = server.serving()
    server.run("systemctl kill --signal KILL aceline")
    server.serving(other_than=pid)


def test_it_is_restarted_when_a_worker_is_stuck(server):
    pid = server.serving()
    server.run([*AGENT[:3], "-c", STOP_A_WORKER, pid])
    server.serving(other_than=pid)
    assert re.search("a worker does not answer.*Watchdog timeout", server.journal(), re.DOTALL)


def test_an_upgrade_keeps_the_process_and_its_flows(server):
    pid = server.serving()
    with server.outside.connect("198.18.0.1", 7) as connection:
        assert echoes(connection)
        server.run("aceline upgrade")
        assert echoes(connection, 50_000)
    assert server.serving() == pid
