"""Super-segments to and from Linux 7 over vhost-user, and `aceline probe` on real ports."""
import concurrent.futures
import json

import pytest

from guest import Guest
from rig import ACELINE, Appliance, af_packet, terminate, wait_for

SIZE = 2_000_000
ADDRESSES = ["198.18.0.1", "2001:db8::1"]

# A mark on a super-segment that Linux sends goes on all of its wire segments. Linux would count a mark on one
# that it receives as a single packet's, so those are left alone. Linux 7 refuses `ip6 ecn set`.
MARKS = """
table inet marks {
    chain arriving { type filter hook prerouting priority 0; meta length 200-1500 jump some; }
    chain leaving { type filter hook output priority 0; meta length > 200 jump some; }
    chain some {
        meta nfproto ipv4 ip ecn != not-ect numgen inc mod 30 == 9 ip ecn set ce
        meta nfproto ipv6 @nh,10,2 != 0 numgen inc mod 30 == 9 @nh,0,32 set @nh,0,32 | 0x00300000
    }
}"""


@pytest.fixture(scope="module")
def vhost(module_lab):
    path = module_lab.directory / "vhost"
    port = {"name": "guest", "device": f"net_vhost0,iface={path},tso=1",
            "addresses": ["198.18.0.1/24", "2001:db8::1/64"]}
    box = Appliance(module_lab.appliance_host(), {
        "ports": [port],
        "services": [terminate("198.18.0.1:7", "echo"), terminate("[2001:db8::1]:7", "echo")]})
    linux = Guest(module_lab, [
        "-object memory-backend-memfd,id=m,size=1024M,share=on -machine memory-backend=m",
        f"-chardev socket,id=c,path={path} -netdev vhost-user,id=n,chardev=c",
        "-device virtio-net-pci,netdev=n,romfile=,vectors=0"]).root
    linux.ip("link set eth0 up", "address add 198.18.0.2/24 dev eth0",
             "address add 2001:db8::2/64 dev eth0 nodad")
    linux.run("nft -f -", input=MARKS)
    return box, linux


def offload_counters(box):
    return box.stats()["counters"]["offload"]


def echo(box, linux, address):
    """Returns what Linux and aceline say of the connection, and the growth of the offload counters."""
    before = offload_counters(box)
    connection = linux.connect(address, 7)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        sent = threads.submit(connection.send, SIZE)
        assert connection.receive(SIZE) == (SIZE, sent.result())
    connection.wait_until_acknowledged()
    wait_for(lambda: box.flows()[0]["client"]["in_flight"] == 0, "Linux's last ACK")
    theirs, ours = connection.info(), box.flows()[0]["client"]
    connection.close()
    wait_for(lambda: not box.flows(), "the flow to end")
    return theirs, ours, {name: value - before[name] for name, value in offload_counters(box).items()}


def prepare(vhost, tcp_ecn, egress):
    box, linux = vhost
    linux.sysctl("net.ipv4.tcp_ecn", tcp_ecn)
    box.write_config({**box.config, "ports": [{**box.config["ports"][0], "egress": egress}]})
    box.command("reload")
    return vhost


@pytest.mark.parametrize("address", ADDRESSES)
@pytest.mark.parametrize("egress", [{}, {"rate": "20Mbit", "aqm": "step", "target": "2ms"}],
                         ids=["direct", "aqm"])
def test_accecn_counters_match_across_super_segments(vhost, address, egress):
    theirs, ours, counted = echo(*prepare(vhost, 3, egress), address)
    assert theirs["feedback"] == ours["feedback"] == "accecn"
    assert theirs["reported"] == ours["received"]
    assert theirs["received"] == ours["reported"]
    assert ours["received"]["ce_packets"] > 0
    if egress:
        assert ours["reported"]["ce_packets"] > 0
    else:
        assert counted["tso_frames"] > 0


@pytest.mark.parametrize("address", ADDRESSES)
def test_super_segments_cross_both_ways_with_classic_ecn(vhost, address):
    """Linux cuts AccECN's super-segments itself before virtio gets them, but not these."""
    theirs, ours, counted = echo(*prepare(vhost, 1, {}), address)
    assert theirs["feedback"] == ours["feedback"] == "classic"
    assert counted["tso_frames"] > 0 and counted["lro_frames"] > 0
    assert ours["received"]["ce_bytes"] > 0


def test_probe_finds_no_offloads_on_a_veth_pair(lab):
    host = lab.appliance_host()
    lab.cable(host, "one", host, "other")
    found = json.loads(host.run([ACELINE, "probe", af_packet("one"), af_packet("other"), "--json"]).stdout)
    assert found["tso"] is None
    assert found["lro"]["trials"] > 0 and found["lro"]["broken_trials"] == found["lro"]["merged_frames"] == 0
    assert found["offload"] == "{tso: off, lro: off}"


def test_probe_says_when_the_ports_are_not_joined(lab):
    host, elsewhere = lab.appliance_host(), lab.appliance_host("elsewhere")
    for name in "one", "other":
        lab.cable(host, name, elsewhere, name)
    done = host.run([ACELINE, "probe", af_packet("one"), af_packet("other")], check=False)
    assert done.returncode == 2 and "cable" in done.stderr
