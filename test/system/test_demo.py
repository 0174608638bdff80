"""What scripts/demo runs once it has built the program."""
import os
import re
import signal
import sys

from rig import ROOT, run


def start_demo(lab):
    return lab.start([sys.executable, "-B", "-u", ROOT / "scripts/demo.py"], "demo",
                     env={**os.environ, "PYTHONPATH": str(ROOT / "test/system")})


def namespaces_of(process):
    return re.findall(rf"^aceline-{process.pid}-\S+", run("ip netns list").stdout, re.MULTILINE)


def test_moves_a_file_each_way_and_cleans_up(lab):
    demo = start_demo(lab)
    assert demo.wait(300) == 0, demo.output()
    assert demo.output().count("the SHA-256 matches") == 2
    access_legs = re.findall(r"access +accecn +\S+ +(\d+) +(\d+)", demo.output())
    assert len(access_legs) == 2 and all(int(received) > 0 for received, _ in access_legs)
    for name in "Ada", "Ben":
        assert re.search(rf"^10[12] .* [\d.]+[kM] +25.0M .* Mast +{name}$", demo.output(), re.MULTILINE)
    assert namespaces_of(demo) == []


def test_cleans_up_on_ctrl_c(lab):
    demo = start_demo(lab)
    demo.wait_for_output("Download of")
    inside = [pid for name in namespaces_of(demo) for pid in run(f"ip netns pids {name}").stdout.split()]
    assert len(inside) >= 3
    assert demo.stop(signal.SIGINT) == 130
    assert namespaces_of(demo) == []
    assert [pid for pid in inside if os.path.exists(f"/proc/{pid}/ns/net")] == []
