"""What the tests of `scripts/test hardware` share. They boot guests of their own, and take minutes."""
import json

from rig import ACELINE, PATIENCE, wait_for

SLOW = 5 * PATIENCE
IOMMU = ["-machine kernel-irqchip=split -device intel-iommu,intremap=on"]
SMALL = {"dpdk": {"workers": [0], "sleep_when_idle": True, "telemetry": False},
         "limits": {"flows": 1024, "half_open": 256, "time_wait": 1024, "buffers": 2048}}


def port(name, device, *addresses, **keys):
    return {"name": name, "device": device, "addresses": addresses, "egress": {"limit": 1024},
            "rx_descriptors": 256, "tx_descriptors": 256, **keys}


def tap(outside, name, *addresses, queues=1):
    """Makes a tap on the host where QEMU runs, and returns the argument for its `netdev`."""
    outside.ip(f"tuntap add {name} mode tap {'multi_queue' if queues > 1 else ''}", f"link set {name} up",
               *(f"address add {address} dev {name}" for address in addresses))
    return f"-netdev tap,id={name},ifname={name},script=no,downscript=no,queues={queues}"


class GuestAppliance:
    """`aceline run` in the guest, on the NICs that setup-host binds for its configuration."""

    def __init__(self, guest, name, config):
        self.linux = guest.root
        self.file, self.log, self.status, self.pid = (
            guest.shared / f"{name}.{kind}" for kind in ("yaml", "log", "status", "pid"))
        self.file.write_text(json.dumps({**SMALL, **config}))

    def start(self):
        script = f"{ACELINE} run -c {self.file} & echo $! >{self.pid}; wait $!; echo $? >{self.status}"
        self.linux.run(["sh", "-c", f"({script}) >{self.log} 2>&1 &"])
        wait_for(lambda: "ready:" in self.output() or self.status.exists(), "the start", SLOW)
        assert "ready:" in self.output(), self.output()

    def output(self):
        return self.log.read_text() if self.log.exists() else ""

    def ask(self, command):
        return json.loads(self.linux.run([ACELINE, command, "--json"]).stdout)

    def wait(self):
        return int(wait_for(lambda: self.status.exists() and self.status.read_text(), "the exit"))

    def stop(self):
        if self.pid.exists() and not self.status.exists():
            self.linux.run(["sh", "-c", f"kill {self.pid.read_text()}"])
            assert self.wait() == 0 and "never returned" not in self.output(), self.output()
