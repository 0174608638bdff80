"""Hosts in network namespaces, the cables between them, nginx and the appliance.

The system tests and scripts/demo are built on this. Whatever a Lab makes, it removes.
"""
import contextlib
import ctypes
import hashlib
import itertools
import json
import os
import random
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
ACELINE = os.environ.get("ACELINE", str(ROOT / "build/app/aceline"))
APPLIANCE = os.environ.get("ACELINE_RUN", ACELINE)  # the program for `run`, if it is another build
PATIENCE = 60  # seconds; the machine may be busy

_libc = ctypes.CDLL(None, use_errno=True)
_serial = itertools.count()


def wait_for(condition, what="a condition", timeout=PATIENCE):
    """Returns the first true value of condition()."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.05)
    return value


def words(command):
    return shlex.split(command) if isinstance(command, str) else [str(word) for word in command]


def run(command, check=True, timeout=PATIENCE, **options):
    """Runs a string or a list of words, without a shell, and returns the CompletedProcess."""
    done = subprocess.run(words(command), capture_output=True, timeout=timeout, **{"text": True, **options})
    if check and done.returncode != 0:
        raise AssertionError(f"{command} exited with {done.returncode}:\n{done.stdout[-2000:]}{done.stderr}")
    return done


def sha256(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def endpoint(address, port):
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def af_packet(interface):
    """The `device` that attaches the appliance to a kernel interface."""
    return f"net_af_packet_{interface},iface={interface}"


class Process:
    """Runs in the background, in a process group of its own, with its output in a file."""

    def __init__(self, command, log, **options):
        self.log = log
        with open(log, "w") as output:
            self.popen = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output,
                                          process_group=0, **options)
        self.pid = self.popen.pid

    def output(self):
        return self.log.read_text(errors="replace")

    def running(self):
        return self.popen.poll() is None

    def wait(self, timeout=PATIENCE):
        return self.popen.wait(timeout)

    def wait_until(self, condition, what, timeout=PATIENCE):
        """Like wait_for, but gives up as soon as the process has ended."""
        def reached():
            alive = self.running()
            value = condition()
            assert value or alive, f"{self.popen.args} exited with {self.popen.returncode}:\n{self.output()}"
            return value
        return wait_for(reached, what, timeout)

    def wait_for_output(self, text, timeout=PATIENCE):
        self.wait_until(lambda: text in self.output(), f"'{text}' in {self.log.name}", timeout)

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.popen.send_signal(how)
        return self.wait()

    def kill(self):
        if self.running():
            os.killpg(self.pid, signal.SIGKILL)
            self.popen.wait()


class Host:
    """A network namespace."""

    def __init__(self, lab, name):
        self.lab = lab
        self.name = name
        self.namespace = f"aceline-{os.getpid()}-{next(_serial)}-{name}"
        self.prefix = ["ip", "netns", "exec", self.namespace]
        lab.cleanup.callback(run, f"ip netns delete {self.namespace}", check=False)
        run(f"ip netns add {self.namespace}")
        self.ip("link set lo up")
        self.sysctl("net.ipv6.conf.default.accept_dad", 0)

    def run(self, command, **options):
        return run(self.prefix + words(command), **options)

    def start(self, command, **options):
        return self.lab.start(self.prefix + words(command), Path(words(command)[0]).name, **options)

    def ip(self, *commands):
        return run(f"ip -n {self.namespace} -batch -", input="\n".join(commands)).stdout

    def nft(self, ruleset):
        self.run("nft -f -", input=ruleset)

    def sysctl(self, name, value):
        with self.entered():
            Path("/proc/sys", name.replace(".", "/")).write_text(str(value))

    @contextlib.contextmanager
    def entered(self):
        """Sockets that this thread opens meanwhile belong to the host, and stay there."""
        def enter(namespace):
            if _libc.setns(namespace.fileno(), 0) != 0:
                raise OSError(ctypes.get_errno(), "setns")
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.namespace}") as there:
            enter(there)
            try:
                yield
            finally:
                enter(home)

    def connect(self, address, port, timeout=PATIENCE):
        with self.entered():
            return socket.create_connection((address, port), timeout)

    def listen(self, port):
        """A socket that listens on every address, of both families."""
        with self.entered():
            listener = socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True,
                                            backlog=1024)
        listener.settimeout(PATIENCE)
        return self.lab.cleanup.enter_context(listener)

    def serve(self, command, port):
        """Starts a server and waits until it listens."""
        server = self.start(command)
        server.wait_until(lambda: self.run(f"ss -Hltn sport = :{port}").stdout, f"a listener on port {port}")
        return server

    def curl(self, *arguments, **options):
        return self.run(["curl", "--silent", "--show-error", "--fail", "--globoff", "--noproxy", "*",
                         *arguments], **options)


class Nginx:
    """Serves the files in `root` on every address of a host, and stores what is PUT there."""

    def __init__(self, host, port=8080, listen_options="", directives=""):
        self.host = host
        home = host.lab.directory / f"nginx-{next(_serial)}"
        self.root = home / "www"
        self.root.mkdir(parents=True)
        self.access_log = home / "access.log"
        temporary = "".join(f"{kind}_temp_path {home}/{kind};"
                            for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (home / "nginx.conf").write_text(f"""
            daemon off; master_process off; user root; pid {home}/pid; error_log stderr;
            events {{ worker_connections 1000; }}
            http {{
                {temporary} access_log {self.access_log}; sendfile on; client_max_body_size 0;
                server {{
                    listen [::]:{port} ipv6only=off backlog=4096 {listen_options};
                    root {self.root}; dav_methods PUT; {directives}
                }}
            }}""")
        self.process = host.serve(f"nginx -e stderr -c {home}/nginx.conf", port)

    def publish(self, name, size):
        """Makes a file of random bytes and returns its path."""
        path = self.root / name
        path.write_bytes(random.Random(name).randbytes(size))
        return path

    def check_transfers(self, client, url, size):
        """Has `client` download a file from `url` and upload it again, and compares the hashes."""
        original = self.publish(f"file-{next(_serial)}", size)
        copy = self.host.lab.directory / original.name
        client.curl("--output", copy, f"{url}/{original.name}")
        assert sha256(copy) == sha256(original), "the download differs"
        client.curl("--upload-file", copy, f"{url}/{original.name}.up")
        assert sha256(f"{original}.up") == sha256(original), "the upload differs"


class Appliance:
    """`aceline run` on a host. The configuration is a dict, to which defaults that suit a test are added."""

    def __init__(self, host, config, workers=1, wait=True, **options):
        self.host = host
        self.workers = workers
        name = f"aceline-{next(_serial)}"
        self.config_file = host.lab.directory / f"{name}.yaml"
        self.socket = host.lab.directory / f"{name}.sock"
        self.write_config(config)
        self.start(wait, **options)

    def write_config(self, config):
        cpus = itertools.cycle(sorted(os.sched_getaffinity(0), reverse=True))
        dpdk = {"workers": list(itertools.islice(cpus, self.workers)), "hugepages": "off",
                "sleep_when_idle": True, "telemetry": False}
        self.config = {**config, "dpdk": {**dpdk, **config.get("dpdk", {})},
                       "limits": {"buffers": 16384, **config.get("limits", {})},  # a small pool starts sooner
                       "control": {"socket": str(self.socket), **config.get("control", {})}}
        # Through JSON, so that an object used twice does not become a YAML alias.
        self.config_file.write_text(yaml.safe_dump(json.loads(json.dumps(self.config)), sort_keys=False))

    def start(self, wait=True, **options):
        self.process = self.host.start([APPLIANCE, "run", "-c", self.config_file], **options)
        if wait:
            self.process.wait_for_output("ready:")

    def stop(self, how=signal.SIGTERM):
        status = self.process.stop(how)
        assert status == 0, f"aceline exited with {status}:\n{self.process.output()}"
        assert "never returned" not in self.process.output()

    def command(self, *arguments, **options):
        """Runs a subcommand that talks to the control socket."""
        return run([ACELINE, *arguments, "--socket", self.socket], **options)

    def stats(self):
        return json.loads(self.command("stats", "--json").stdout)

    def port(self, name):
        """That port's entry in stats()."""
        return next(port for port in self.stats()["ports"] if port["name"] == name)

    def wait_until_empty(self):
        """Waits until it has no flow and every buffer is back in the pool."""
        def held():
            stats = self.stats()
            return stats["flows"], stats["counters"]["buffers"]["in_use"]
        try:
            wait_for(lambda: held() == (0, 0))
        except TimeoutError:
            raise AssertionError(f"(flows, buffers) left: {held()}; {self.flows()[:2]}") from None

    def flows(self):
        return json.loads(self.command("flows", "--json").stdout)["flows"]


class Lab:
    """A context manager that owns a temporary directory, hosts and processes."""

    def __enter__(self):
        self.cleanup = contextlib.ExitStack()
        self.directory = Path(tempfile.mkdtemp(prefix="aceline-"))
        self.cleanup.callback(shutil.rmtree, self.directory)
        self.processes = []
        return self

    def __exit__(self, *error):
        # A second Ctrl-C must not cut the cleaning short.
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            self.cleanup.close()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

    def host(self, name):
        return Host(self, name)

    def start(self, command, name, **options):
        process = Process(words(command), self.directory / f"{name}-{next(_serial)}.log", **options)
        self.processes.append(process)
        self.cleanup.callback(process.kill)
        return process

    def cable(self, one, one_interface, other, other_interface, mtu=1500, offloads=False):
        """Joins two hosts with a veth pair. Without `offloads` its frames are a wire's, with checksums."""
        one.ip(f"link add {one_interface} mtu {mtu} type veth "
               f"peer name {other_interface} mtu {mtu} netns {other.namespace}")
        for host, interface in (one, one_interface), (other, other_interface):
            if not offloads:
                host.run(f"ethtool -K {interface} tx off tso off gso off gro off")
            host.ip(f"link set {interface} up")
        # The kernel may take a second to report the carrier.
        wait_for(lambda: "state UP" in one.ip(f"link show {one_interface}"), "the carrier")
        wait_for(lambda: "state UP" in other.ip(f"link show {other_interface}"), "the carrier")

    def appliance_host(self, name="appliance"):
        """A host whose kernel says nothing on its interfaces, since they are the appliance's."""
        host = self.host(name)
        host.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
        return host

    def logs(self):
        return "\n".join(f"--- {process.log.name}\n{process.output()[-4000:]}" for process in self.processes)


class ProxyNetwork:
    """client eth0 --- lan0  middle  wan0 --- eth0 server

    The client is 198.18.0.2 and 2001:db8::2, the server 198.18.1.2 and 2001:db8:1::2. The appliance is .1 and
    ::1 on both links. The client asks for Classic ECN, and the server accepts it.
    """

    def __init__(self, lab, lan_mtu=1500, wan_mtu=1500):
        self.lab = lab
        self.client, self.middle, self.server = lab.host("client"), lab.appliance_host(), lab.host("server")
        self.ports = []
        links = (("lan", self.client, lan_mtu, "198.18.0.{}/24", "2001:db8::{}/64"),
                 ("wan", self.server, wan_mtu, "198.18.1.{}/24", "2001:db8:1::{}/64"))
        for name, host, mtu, *prefixes in links:
            lab.cable(host, "eth0", self.middle, f"{name}0", mtu)
            host.ip(*(f"address add {prefix.format(2)} dev eth0" for prefix in prefixes))
            host.sysctl("net.ipv4.tcp_ecn", 1)
            self.ports.append({"name": name, "device": af_packet(f"{name}0"), "mtu": mtu,
                               "addresses": [prefix.format(1) for prefix in prefixes]})

    def config(self, services, lan=None, wan=None, **sections):
        """`lan` and `wan` hold further keys of those ports."""
        ports = [{**port, **(extra or {})} for port, extra in zip(self.ports, (lan, wan))]
        return {"ports": ports, "services": services, **sections}

    def appliance(self, services, workers=1, **sections):
        return Appliance(self.middle, self.config(services, **sections), workers)


def proxy(listen, *servers, **keys):
    """An entry of `services`."""
    return {"name": f"proxy{next(_serial)}", "listen": listen, "proxy": list(servers), **keys}


def terminate(listen, kind, **keys):
    return {"name": f"{kind}{next(_serial)}", "listen": listen, "terminate": kind, **keys}
