"""Linux 7 hosts, the AccECN peers that we did not write.

A boot costs ten seconds, so one guest serves a whole test run. It has two NICs, and each becomes a host of
its own, in a fresh network namespace, for as long as a Lab lasts:

    linux = linux7.plug(middle, "lan0", ["198.18.0.2/24"])  # its eth0 is wired to lan0 of `middle`
    connection = linux.connect("198.18.0.1", 9)
    connection.send(1_000_000)
    connection.info()["reported"]["ce_packets"]
"""
import concurrent.futures
import contextlib
import itertools
import json
import signal
import socket
import struct
import subprocess
import threading
from pathlib import Path

from rig import PATIENCE, ROOT, run, wait_for, words

NICS = 2
MAC_PREFIX = "02:00:00:00:07:0"
AGENT = ("/usr/bin/python3", "-S", "-B", str(Path(__file__).resolve().with_name("guest_agent.py")))


def parse_tcp_info(raw):
    """Linux 7's struct tcp_info, under the names that `aceline flows` uses."""
    def u32(offset):
        return struct.unpack_from("<I", raw, offset)[0]

    def marks(packets, ect1):
        return {"ce_packets": u32(packets), "ce_bytes": u32(ect1 + 8), "ect0_bytes": u32(ect1 + 4),
                "ect1_bytes": u32(ect1)}

    return {"feedback": ("off", "classic", "accecn", "pending")[raw[276] & 3],
            "option_seen": ("no", "empty", "counters", "failed")[raw[276] >> 2 & 3],
            "failures": raw[276] >> 4, "reported": marks(196, 252), "received": marks(248, 264),
            "unacknowledged": u32(24), "retransmissions": u32(100), "unsent": u32(144)}


def fetch_kernel():
    """Outside the namespaces, from which no mirror can be reached."""
    run([ROOT / "scripts/linux-guest", "--fetch"], timeout=10 * PATIENCE)


class GuestSocket:
    """Its calls block, and may be made from several threads."""

    def __init__(self, host, handle):
        self.host = host
        self.handle = handle
        host.sockets.append(self)

    def call(self, name, *arguments):
        return self.host.call(name, self.handle, *arguments)

    def accept(self):
        return GuestSocket(self.host, self.call("accept"))

    def send(self, what):
        """Sends a string, or that many random bytes. Returns their SHA-256 in hex."""
        return self.call("send", *((0, what) if isinstance(what, str) else (what, None)))

    def receive(self, size=None):
        """Reads `size` bytes, or up to the end. Returns how many came, and their SHA-256 in hex."""
        return tuple(self.call("receive", size))

    def receive_seconds(self):
        """From the last receive()'s first byte to its last: making and hashing them is slow in the guest."""
        return self.call("receive_seconds")

    def info(self):
        return parse_tcp_info(bytes.fromhex(self.call("info")))

    def wait_until_acknowledged(self):
        wait_for(lambda: (info := self.info())["unacknowledged"] + info["unsent"] == 0, "the last ACK")

    def shutdown(self):
        self.call("shutdown")

    def close(self):
        self.host.sockets.remove(self)
        self.call("close")


class GuestHost:
    """A network namespace in the guest. It has AccECN on, in both roles."""

    def __init__(self, guest, namespace):
        self.guest = guest
        self.namespace = namespace
        self.sockets = []

    def call(self, name, *arguments, timeout=PATIENCE):
        return self.guest.call(self.namespace, name, arguments, timeout)

    def run(self, command, check=True, timeout=PATIENCE, input=""):
        """As Host.run. The guest sees our files; only what it writes under guest.shared comes back."""
        done = subprocess.CompletedProcess(command, *self.call("run", words(command), input, timeout,
                                                               timeout=timeout))
        assert not check or done.returncode == 0, f"{command} exited with {done.returncode}:\n{done.stderr}"
        return done

    def ip(self, *commands):
        return self.run("ip -batch -", input="\n".join(commands)).stdout

    def sysctl(self, name, value):
        self.call("write_file", f"/proc/sys/{name.replace('.', '/')}", str(value))

    def connect(self, address, port, timeout=PATIENCE):
        """`timeout` also limits each later call."""
        return GuestSocket(self, self.call("connect", address, port, timeout))

    def listen(self, port, timeout=PATIENCE):
        return GuestSocket(self, self.call("listen", port, timeout))


class Guest:
    def __init__(self, lab, devices=(), home=None, options=(), command=AGENT):
        """`devices` are QEMU arguments that replace the taps; `root` then has their NICs. QEMU runs on the
        host `home`. `options` are for scripts/linux-guest, and `command` must start the agent."""
        self.home = home or lab.appliance_host("guest")
        self.shared = lab.directory / "shared"
        self.shared.mkdir(exist_ok=True)
        self.root = GuestHost(self, None)
        self.free_nics = set(() if devices else range(NICS))
        self._serial = itertools.count()
        self._pending = {}
        self._sending = threading.Lock()
        listener = lab.cleanup.enter_context(socket.socket(socket.AF_UNIX))
        (lab.directory / "agent").unlink(missing_ok=True)
        listener.bind(str(lab.directory / "agent"))
        listener.listen()
        listener.setblocking(False)
        qemu = [f"-chardev socket,id=agent,path={listener.getsockname()}",
                "-device virtio-serial-pci -device virtserialport,chardev=agent", *devices]
        for nic in sorted(self.free_nics):
            # Without a vnet header there are no offloads: the tap carries frames as a wire would.
            qemu.append(f"-netdev tap,id=n{nic},ifname=tap{nic},script=no,downscript=no,vnet_hdr=off "
                        f"-device virtio-net-pci,netdev=n{nic},romfile=,mac={MAC_PREFIX}{nic}")
        fetch_kernel()
        self.process = self.home.start([
            ROOT / "scripts/linux-guest", "--timeout", 3600, "--share", self.shared, "--qemu", " ".join(qemu),
            *options, "--", *command])
        lab.cleanup.callback(self.process.stop, signal.SIGTERM)
        self._connect(listener)

    def _connect(self, listener):
        def accepted():
            with contextlib.suppress(BlockingIOError):
                return listener.accept()[0]
        self._line = self.process.wait_until(accepted, "QEMU")
        self._line.settimeout(5 * PATIENCE)
        replies = self._line.makefile("rb")
        assert replies.readline() == b"ready\n", f"the guest did not start:\n{self.process.output()}"
        self._line.settimeout(None)
        threading.Thread(target=self._deliver, args=(replies,), daemon=True).start()

    def _deliver(self, replies):
        for reply in map(json.loads, replies):
            self._pending.pop(reply["id"]).set_result(reply)

    def call(self, namespace, name, arguments, timeout):
        request = {"id": next(self._serial), "namespace": namespace, "call": name, "arguments": arguments}
        future = self._pending[request["id"]] = concurrent.futures.Future()
        with self._sending:
            self._line.sendall(json.dumps(request).encode() + b"\n")
        reply = future.result(timeout + PATIENCE)
        if "error" in reply:
            raise OSError(f"{name} in the guest: {reply['error']}")
        return reply["result"]

    def plug(self, host, interface, addresses=(), mtu=1500):
        """Returns a new Linux 7 host whose eth0 is wired to a new `interface` of `host`."""
        nic = min(self.free_nics)
        self.free_nics.remove(nic)
        linux = GuestHost(self, f"host{next(self._serial)}")
        self.home.ip(f"link set tap{nic} netns {host.namespace} name {interface}")
        host.lab.cleanup.callback(self._unplug, linux, nic, host, interface)
        host.ip(f"link set {interface} mtu {mtu} txqueuelen 10000 up")
        self.root.ip(f"netns add {linux.namespace}", f"link set eth{nic} netns {linux.namespace} name eth0")
        linux.sysctl("net.ipv4.tcp_ecn", 3)
        linux.sysctl("net.ipv6.conf.eth0.accept_dad", 0)
        linux.ip("link set lo up", f"link set eth0 mtu {mtu} up",
                 *(f"address add {address} dev eth0" for address in addresses))
        return linux

    def _unplug(self, linux, nic, host, interface):
        for opened in list(linux.sockets):
            opened.close()
        # Back in the namespace of the guest's process 1, the NIC loses its addresses and qdiscs.
        linux.ip(f"link set eth0 netns 1 name eth{nic}", f"netns delete {linux.namespace}")
        host.ip(f"link set {interface} down",
                f"link set {interface} netns {self.home.namespace} name tap{nic}")
        self.free_nics.add(nic)
