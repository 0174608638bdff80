"""A table of situations, each run through a kernel bridge and through inline mode.

The applications at the two ends must see the same in both. The two rows that wait for minutes run only with
ACELINE_SLOW_ROWS=1.
"""
import contextlib
import errno
import itertools
import os
import random
import select
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig import Appliance, af_packet, wait_for

CLIENT = {4: "198.18.0.2", 6: "2001:db8::2"}
ROUTER = {4: "198.18.0.1", 6: "2001:db8::1"}
SERVER = {4: "198.18.1.2", 6: "2001:db8:1::2"}
SERVERS_ROUTER = {4: "198.18.1.1", 6: "2001:db8:1::1"}
ROUTER_MAC, NEW_MAC = "02:00:00:00:00:01", "02:00:00:00:00:77"
TIMEOUT = 20
DATA = random.Random(1).randbytes(300_000)

IP, IPV6, TCP = socket.IPPROTO_IP, socket.IPPROTO_IPV6, socket.IPPROTO_TCP
IP_MTU_DISCOVER, IP_MINTTL, IPV6_MINHOPCOUNT = 10, 21, 73
TCP_MD5SIG, TCP_REPAIR, TCP_REPAIR_QUEUE, TCP_QUEUE_SEQ, TCP_SAVE_SYN, TCP_SAVED_SYN = 14, 19, 20, 21, 27, 28
SYN, ACK = 0x02, 0x10
NO_DF = (IP, IP_MTU_DISCOVER, 0)
SAVE_SYN = (TCP, TCP_SAVE_SYN, 1)
SMALL_BUFFER = (socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
KEEPALIVE = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1), (TCP, socket.TCP_KEEPIDLE, 1),
             (TCP, socket.TCP_KEEPINTVL, 1), (TCP, socket.TCP_KEEPCNT, 2)]


class Path:
    """client eth0 --- lan0  middle  wan0 --- eth0  router  eth1 --- eth0 server"""

    def __init__(self, lab):
        self.client, self.router, self.server = lab.host("client"), lab.host("router"), lab.host("server")
        self.middle = lab.appliance_host()
        lab.cable(self.client, "eth0", self.middle, "lan0")
        lab.cable(self.router, "eth0", self.middle, "wan0")
        lab.cable(self.router, "eth1", self.server, "eth0")
        self.router.ip(f"link set eth0 address {ROUTER_MAC}")
        self.router.sysctl("net.ipv4.ip_forward", 1)
        self.router.sysctl("net.ipv6.conf.all.forwarding", 1)
        for family, length in (4, 24), (6, 64):
            self.router.ip(f"address add {ROUTER[family]}/{length} dev eth0",
                           f"address add {SERVERS_ROUTER[family]}/{length} dev eth1")
            for host, own, gateway in (self.client, CLIENT, ROUTER), (self.server, SERVER, SERVERS_ROUTER):
                host.ip(f"address add {own[family]}/{length} dev eth0",
                        f"route add default via {gateway[family]}")


class Trial:
    """One row on one path. It has a port of its own, and undoes what it changes."""

    def __init__(self, path, port, undo):
        self.client, self.router, self.server = path.client, path.router, path.server
        self.port, self.undo = port, undo
        self.client_port = port + 10_000

    def socket(self, host, family, options, kind=socket.SOCK_STREAM, protocol=0):
        with host.entered():
            made = socket.socket(socket.AF_INET if family == 4 else socket.AF_INET6, kind, protocol)
        made.settimeout(TIMEOUT)
        for option in (socket.SOL_SOCKET, socket.SO_REUSEADDR, 1), *options:
            made.setsockopt(*option)
        return self.undo.enter_context(made)

    def listen(self, *options, family=4):
        self.listener = self.socket(self.server, family, options)
        self.listener.bind(("", self.port))
        self.listener.listen()

    def connect(self, *options, family=4, timeout=TIMEOUT):
        near = self.socket(self.client, family, options)
        near.bind(("", self.client_port))
        near.settimeout(timeout)
        try:
            near.connect((SERVER[family], self.port))
        except OSError:
            near.close()
            raise
        near.settimeout(TIMEOUT)
        return near

    def accept(self):
        far = self.undo.enter_context(self.listener.accept()[0])
        far.settimeout(TIMEOUT)
        return far

    def open(self, client=(), server=(), family=4):
        self.listen(*server, family=family)
        return self.connect(*client, family=family), self.accept()

    def filter(self, host, hook, rule):
        """Adds an nftables rule, and returns what removes it."""
        remove = self.undo.enter_context(contextlib.ExitStack())
        host.nft(f"table inet row {{ chain only {{ type filter hook {hook} priority 0; {rule}; }}; }}")
        remove.callback(host.nft, "delete table inet row")
        return remove.close

    def narrow_route(self, to, interface):
        self.router.ip(f"route add {to} dev {interface} mtu lock 1400")
        self.undo.callback(self.router.ip, f"route delete {to}")

    def without_timestamps(self):
        self.client.sysctl("net.ipv4.tcp_timestamps", 0)
        self.undo.callback(self.client.sysctl, "net.ipv4.tcp_timestamps", 1)

    def segment(self, flags, options=b""):
        """A TCP segment from the client's port, with arbitrary numbers."""
        length = 20 + len(options)
        header = struct.pack("!HHIIBBH", self.client_port, self.port, 12345, 67890, length << 2, flags, 1000)
        rest = bytes(2) + options
        pseudo = socket.inet_aton(CLIENT[4]) + socket.inet_aton(SERVER[4]) + struct.pack("!HH", TCP, length)
        return header + checksum(pseudo + header + rest) + rest

    def send_raw(self, segment):
        self.socket(self.client, 4, (), socket.SOCK_RAW, TCP).sendto(segment, (SERVER[4], 0))


def checksum(data):
    return struct.pack("!H", 0xffff - sum(struct.unpack(f"!{len(data) // 2}H", data)) % 0xffff)


def mac(text):
    return bytes.fromhex(text.replace(":", ""))


def send_frame(host, frame):
    with host.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        raw.sendto(frame, ("eth0", 0))


def result_of(action):
    """What it returns, or the name of its error."""
    try:
        return action()
    except OSError as error:
        return errno.errorcode.get(error.errno, "no answer")


def read_all(end):
    return b"".join(iter(lambda: end.recv(65536), b""))


def carries(sender, receiver):
    """Whether a large stream and its FIN arrive."""
    def send():
        sender.sendall(DATA)
        sender.shutdown(socket.SHUT_WR)
    with ThreadPoolExecutor() as pool:
        pool.submit(send)
        return read_all(receiver) == DATA


def reset(end):
    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    end.close()


def vanish(end):
    """Forgets the connection without a word, as a reboot does."""
    end.setsockopt(TCP, TCP_REPAIR, 1)
    end.close()


def reconnects_promptly(trial, *options):
    """Whether the client's port connects again before its SYN's retransmission timer fires."""
    near = trial.connect(*options, timeout=0.95)
    return carries(near, trial.accept())


ROWS = {}


def row(expected, split=True, syn_cookies="under-load", slow=False):
    """`split`: whether inline mode is to split a flow in this row."""
    def add(situation):
        skip = pytest.mark.skipif(slow and not os.environ.get("ACELINE_SLOW_ROWS"),
                                  reason="it takes minutes: set ACELINE_SLOW_ROWS=1")
        ROWS[situation.__name__] = pytest.param(situation, expected, split, syn_cookies, marks=skip)
    return add


@row(True)
def download_through_a_hop_that_fragments(trial):
    trial.narrow_route(CLIENT[4], "eth0")
    near, far = trial.open(server=[NO_DF])
    return carries(far, near)


@row(True)
def upload_through_a_hop_that_fragments_and_sends_no_icmp(trial):
    trial.narrow_route(SERVER[4], "eth1")
    trial.filter(trial.router, "output", "ip protocol icmp drop")
    return carries(*trial.open(client=[NO_DF]))


@row(True)
def upload_through_a_hop_that_reports_too_big(trial):
    trial.narrow_route(SERVER[4], "eth1")
    trial.undo.callback(trial.client.ip, "route flush cache")
    return carries(*trial.open())


@row(b"request")
def router_changes_its_mac_with_a_request_in_flight(trial):
    near, far = trial.open()
    trial.undo.callback(trial.client.ip, "neighbour flush dev eth0")
    trial.undo.callback(trial.router.ip, f"link set eth0 address {ROUTER_MAC}")
    trial.router.ip(f"link set eth0 address {NEW_MAC}")
    near.sendall(b"request")
    time.sleep(0.3)
    router = socket.inet_aton(ROUTER[4])
    send_frame(trial.router, b"\xff" * 6 + mac(NEW_MAC) + bytes.fromhex("0806 0001 0800 0604 0001")
               + mac(NEW_MAC) + router + bytes(6) + router)
    return far.recv(100)


@row(b"news")
def segment_out_of_window_comes_with_other_macs(trial):
    near, far = trial.open()
    header = struct.pack("!BBHIBB", 0x45, 46 << 2, 40, 0, 64, TCP)
    addresses = socket.inet_aton(CLIENT[4]) + socket.inet_aton(SERVER[4])
    send_frame(trial.client, mac("02:00:00:00:00:98") + mac("02:00:00:00:00:99") + b"\x08\x00" + header
               + checksum(header + addresses) + addresses + trial.segment(ACK))
    time.sleep(0.1)
    far.sendall(b"news")
    return near.recv(100)


@row({"dscp": 10, "ttl": 32, "df": False})
def server_sees_the_clients_ipv4_fields(trial):
    _, far = trial.open([(IP, socket.IP_TOS, 10 << 2), (IP, socket.IP_TTL, 33), NO_DF], [SAVE_SYN])
    syn = far.getsockopt(TCP, TCP_SAVED_SYN, 200)
    return {"dscp": syn[1] >> 2, "ttl": syn[8], "df": syn[6] & 0x40 != 0}


@row(True)
def server_sees_a_flow_label(trial):
    _, far = trial.open(server=[SAVE_SYN], family=6)
    return int.from_bytes(far.getsockopt(TCP, TCP_SAVED_SYN, 200)[:4]) & 0xfffff != 0


def demand_ttl_255(trial, family):
    options = {4: [(IP, socket.IP_TTL, 255), (IP, IP_MINTTL, 254)],
               6: [(IPV6, socket.IPV6_UNICAST_HOPS, 255), (IPV6, IPV6_MINHOPCOUNT, 254)]}[family]
    near, far = trial.open(options, options, family)
    return carries(near, far) and carries(far, near)


@row(True)
def both_ends_demand_ttl_255(trial):
    return demand_ttl_255(trial, 4)


@row(True, syn_cookies="always")
def both_ends_demand_hop_limit_255_under_cookies(trial):
    return demand_ttl_255(trial, 6)


@row((b"!", b"abcdef"))
def urgent_byte(trial):
    near, far = trial.open()
    near.sendall(b"abc")
    near.sendall(b"!", socket.MSG_OOB)
    near.sendall(b"def")
    near.shutdown(socket.SHUT_WR)
    closed = select.poll()
    closed.register(far, select.POLLRDHUP)
    closed.poll(TIMEOUT * 1000)
    return result_of(lambda: far.recv(1, socket.MSG_OOB)), read_all(far)


@row("ECONNRESET")
def server_resets_while_the_client_writes_and_does_not_read(trial):
    near, far = trial.open(client=[SMALL_BUFFER])
    far.setblocking(False)
    far.send(DATA)
    time.sleep(0.3)
    reset(far)

    def write():
        for _ in range(TIMEOUT * 20):
            near.sendall(b"more")
            time.sleep(0.05)
    return result_of(write)


@row((b"too large", "ECONNRESET"))
def server_answers_early_and_closes_with_data_unread(trial):
    near, far = trial.open()
    near.sendall(bytes(10_000))
    far.recv(1)
    far.sendall(b"too large")
    far.close()
    return near.recv(100), result_of(lambda: near.recv(100))


@row((b"hello", "ECONNRESET"))
def server_speaks_first_and_the_client_resets(trial):
    near, far = trial.open()
    far.sendall(b"hello")
    greeting = near.recv(100)
    reset(near)
    return greeting, result_of(lambda: far.recv(1))


@row("ECONNREFUSED", split=False)
def nobody_listens(trial):
    return result_of(trial.connect)


@row(("no answer", True))
def new_syn_from_the_port_of_an_attempt_that_met_silence(trial):
    trial.listen()
    answer_again = trial.filter(trial.server, "input", f"tcp dport {trial.port} drop")
    first = result_of(lambda: trial.connect(timeout=1.2))
    answer_again()
    return first, reconnects_promptly(trial)


@row(True)
def new_syn_from_a_client_that_rebooted(trial):
    near, _ = trial.open()
    vanish(near)
    return reconnects_promptly(trial)


@row(True)
def new_syn_meets_the_servers_time_wait(trial):
    def with_isn(isn):
        return [(TCP, TCP_REPAIR, 1), (TCP, TCP_REPAIR_QUEUE, 2), (TCP, TCP_QUEUE_SEQ, isn),
                (TCP, TCP_REPAIR, -1)]
    trial.without_timestamps()
    near, far = trial.open(with_isn(2_000_000))
    far.close()
    read_all(near)
    near.close()
    wait_for(lambda: trial.server.run(f"ss -Htn state time-wait sport = :{trial.port}").stdout, "TIME-WAIT")
    return reconnects_promptly(trial, *with_isn(1_000_000))


def accepts_after(trial, syn):
    trial.listen()
    trial.send_raw(syn)
    return bool(select.select([trial.listener], [], [], 0.5)[0])


@row(False, split=False)
def syn_joins_an_unknown_mptcp_connection(trial):
    return accepts_after(trial, trial.segment(SYN, bytes([30, 12, 0x10]) + bytes(9)))


@row(False)
def port_scan_gives_the_application_no_connection(trial):
    return accepts_after(trial, trial.segment(SYN))


@row(True, split=False)
def tcp_md5(trial):
    def key_for(peer):
        address = struct.pack("=HH4s120x", socket.AF_INET, 0, socket.inet_aton(peer))
        return TCP, TCP_MD5SIG, address + struct.pack("=BBHi80s", 0, 0, 6, 0, b"secret")
    try:
        trial.socket(trial.client, 4, [key_for(SERVER[4])])
    except OSError:
        pytest.skip("this kernel has no TCP-MD5")
    return carries(*trial.open([key_for(SERVER[4])], [key_for(CLIENT[4])]))


@row(7, split=False)
def server_sees_the_clients_ip_options(trial):
    record_route = bytes([7, 7, 4, 0, 0, 0, 0, 0])
    _, far = trial.open([(IP, socket.IP_OPTIONS, record_route)], [SAVE_SYN])
    return far.getsockopt(TCP, TCP_SAVED_SYN, 200)[20]


@row(588)
def server_keeps_to_the_clients_mss(trial):
    _, far = trial.open([(TCP, socket.TCP_MAXSEG, 600)])
    return far.getsockopt(TCP, socket.TCP_MAXSEG)


@row(True, syn_cookies="always")
def client_without_timestamps_loses_its_third_ack_and_first_data(trial):
    trial.without_timestamps()
    # TCP would notice a packet dropped in its own host, so these go to a closed port instead.
    trial.filter(trial.client, "postrouting",
                 f"tcp dport {trial.port} tcp flags & syn == 0 numgen inc mod 100000 < 2 tcp dport set 9")
    trial.listen()
    near = trial.connect((TCP, socket.TCP_NODELAY, 1))
    near.sendall(b"first")
    near.sendall(b"second")
    near.shutdown(socket.SHUT_WR)
    received = read_all(trial.accept())
    total_retransmissions, = struct.unpack_from("I", near.getsockopt(TCP, socket.TCP_INFO, 104), 100)
    return received == b"firstsecond" and total_retransmissions > 0


@row("ETIMEDOUT")
def keepalives_with_the_peer_dead(trial):
    near, _ = trial.open(client=KEEPALIVE)
    trial.filter(trial.server, "input", f"tcp dport {trial.port} drop")
    return result_of(lambda: near.recv(1))


@row("ECONNRESET")
def keepalives_with_the_peer_rebooted(trial):
    near, far = trial.open(server=KEEPALIVE)
    vanish(near)
    return result_of(lambda: far.recv(1))


@row(True)
def keepalives_with_the_peer_alive(trial):
    near, far = trial.open(client=KEEPALIVE)
    time.sleep(3.5)
    return carries(near, far)


@row(True, slow=True)
def answer_65_seconds_after_the_clients_fin(trial):
    near, far = trial.open()
    near.shutdown(socket.SHUT_WR)
    time.sleep(65)
    return carries(far, near)


@row(True, slow=True)
def idle_client_is_unreachable_for_130_seconds(trial):
    near, far = trial.open()
    reconnect = trial.filter(trial.client, "input", f"tcp sport {trial.port} drop")
    time.sleep(130)
    reconnect()
    return carries(far, near)


@pytest.fixture(scope="module")
def paths(module_lab):
    with ThreadPoolExecutor() as pool:
        bridged, inline = pool.map(Path, [module_lab] * 2)
    bridged.middle.ip("link add bridge0 up type bridge mcast_snooping 0", "link set lan0 master bridge0",
                      "link set wan0 master bridge0")
    box = Appliance(inline.middle, {
        "ports": [{"name": name, "device": af_packet(f"{name}0")} for name in ("lan", "wan")],
        "inline": {"between": ["lan", "wan"], "intercept": [{"ports": ["8000-8099"]}]},
        "limits": {"syn_cookies": "under-load"}}, workers=2)
    return bridged, inline, box, itertools.count(8000)


@pytest.mark.parametrize("situation, expected, split, syn_cookies", ROWS.values(), ids=ROWS)
def test_the_ends_see_what_they_would_through_a_bridge(paths, situation, expected, split, syn_cookies):
    bridged, inline, box, ports = paths
    port = next(ports)
    if box.config["limits"]["syn_cookies"] != syn_cookies:
        box.write_config({**box.config, "limits": {"syn_cookies": syn_cookies}})
        box.command("reload")

    def outcome(path):
        with contextlib.ExitStack() as undo:
            return result_of(lambda: situation(Trial(path, port, undo)))

    def flows_split():
        return box.stats()["counters"]["service"]["split"]

    before = flows_split()
    with ThreadPoolExecutor() as pool:
        outcomes = dict(zip(("bridge", "aceline"), pool.map(outcome, (bridged, inline))))
    assert outcomes == {"bridge": expected, "aceline": expected}
    assert (flows_split() > before) == split
