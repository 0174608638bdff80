"""`replay`, `analyze` and `run` on the recorded captures of test/replay. None of it needs root."""
import gzip
import json
import os
import re
import struct
import subprocess

import pytest
import yaml

from rig import ACELINE, ROOT, run
from wiretap import analyze, tshark

CAPTURES = ROOT / "test/replay"
CLIENT, SERVER, ECHO = (CAPTURES / f"{name}.pcap" for name in ("client", "server", "echo6"))
PROXY = yaml.safe_load((CAPTURES / "proxy.yaml").read_text())


def records(path):
    """(record header, frame) for each record of a little-endian pcap file."""
    data, offset = path.read_bytes(), 24
    while offset < len(data):
        end = offset + 16 + struct.unpack_from("<I", data, offset + 8)[0]
        yield data[offset:offset + 16], data[offset + 16:end]
        offset = end


def tcp_of(frame):
    if frame[12:14] == b"\x08\x00" and frame[23] == 6:
        return frame[34:14 + int.from_bytes(frame[16:18])]
    return frame[54:] if frame[12:14] == b"\x86\xdd" and frame[20] == 6 else None


def stream(path, source_port=None, destination_port=None):
    """The bytes sent from or to a port, which must have no gap, and end with a FIN and no reset."""
    data, first, flags = bytearray(), None, 0
    for tcp in filter(None, (tcp_of(frame) for _, frame in records(path))):
        source, destination, seq = struct.unpack_from(">HHI", tcp)
        if source == source_port or destination == destination_port:
            first, flags = first or seq + 1, flags | tcp[13]
            if payload := tcp[(tcp[12] >> 4) * 4:]:
                offset = (seq - first) % 2**32
                assert offset <= len(data)
                data[offset:offset + len(payload)] = payload
    assert flags & 5 == 1
    return data


def rewritten(path, source, change):
    """A copy of `source` with each frame passed through `change`, which may return None to leave it out."""
    with path.open("wb") as file:
        file.write(source.read_bytes()[:24])
        for header, frame in records(source):
            if (frame := change(frame)) is not None:
                file.write(header[:8] + struct.pack("<II", len(frame), len(frame)) + frame)
    return path


def write_config(path, **sections):
    # The default limits would spend most of a test on filling the buffer pool.
    config = {**PROXY, "limits": {"flows": 64, "buffers": 2048}, **sections}
    path.write_text(yaml.safe_dump({key: value for key, value in config.items() if value}))
    return path


def replay(directory, *options, sections=None, **inputs):
    """Writes lan.pcap and wan.pcap, and returns the summary."""
    directory.mkdir(exist_ok=True)
    config = write_config(directory / "config.yaml", **(sections or {}))
    done = run([ACELINE, "replay", "-c", config, "--json", *options,
                *(f"--in={port}={path}" for port, path in inputs.items()),
                *(f"--out={port}={directory / port}.pcap" for port in ("lan", "wan"))])
    return json.loads(done.stdout)


def test_the_recipe_in_the_manual(tmp_path):
    manual = (ROOT / "docs/captures.md").read_text()
    recipe = re.search(r"## In your own CI.*?```sh\n(.*?)```", manual, re.S)[1]
    for capture in CAPTURES.iterdir():
        (tmp_path / capture.name).symlink_to(capture)
    search_path = f"{os.path.dirname(ACELINE)}:{os.environ['PATH']}"
    run(["bash", "-euo", "pipefail", "-c", recipe], cwd=tmp_path, env={**os.environ, "PATH": search_path})
    assert stream(tmp_path / "lan.pcap", 80) == stream(SERVER, 8080)
    assert stream(tmp_path / "wan.pcap", destination_port=8080) == stream(CLIENT, destination_port=80)
    frames = tshark(tmp_path / "lan.pcap", "tcp.checksum.status")
    assert {frame["tcp.checksum.status"] for frame in frames} == {"1"}


def test_the_same_seed_gives_the_same_bytes(tmp_path):
    outputs = []
    for name, seed in ("first", 5), ("again", 5), ("other", 6):
        summary = replay(tmp_path / name, "--seed", seed, lan=CLIENT, wan=SERVER)
        outputs.append([summary, *(path.read_bytes() for path in sorted((tmp_path / name).glob("*.pcap")))])
    assert outputs[0] == outputs[1]
    assert outputs[0][1] != outputs[2][1]


def test_recorded_marks_reach_the_stack(tmp_path):
    (flow,) = replay(tmp_path, lan=ECHO)["flows"]
    (recorded,) = analyze(ECHO)
    received, seen = flow["client"]["received"], recorded["to_server"]["seen"]
    assert seen.pop("ce_packets") - received.pop("ce_packets") in (0, 1)  # the ACK that closes is not counted
    assert received == seen and received["ce_bytes"] > 0
    assert stream(tmp_path / "lan.pcap", 7) == stream(ECHO, destination_port=7)


def test_a_reply_that_differs_from_the_recorded_one_is_acknowledged(tmp_path):
    services = [{"name": "web", "listen": "198.18.0.1:80", "terminate": "http"}]
    (flow,) = replay(tmp_path, lan=CLIENT, sections={"services": services})["flows"]
    reply = stream(tmp_path / "lan.pcap", 80)
    assert len(reply.partition(b"\r\n\r\n")[2]) == 20000
    assert len(reply) != len(stream(CLIENT, 80))
    assert (flow["client"]["bytes_acknowledged"], flow["client"]["state"]) == (len(reply), "closed")


def test_recorded_peers_wait_for_a_slow_port(tmp_path):
    ports = [{**PROXY["ports"][0], "egress": {"rate": "1Mbit", "aqm": "fifo"}}, PROXY["ports"][1]]
    profiles = {"default": {"initial_receive_window": 4096}}
    summary = replay(tmp_path, lan=CLIENT, wan=SERVER, sections={"ports": ports, "profiles": profiles})
    assert stream(tmp_path / "lan.pcap", 80) == stream(SERVER, 8080)
    assert summary["seconds"] > 0.2


def test_a_capture_of_the_client_alone_with_unfinished_checksums(tmp_path):
    def from_client_without_checksum(frame):
        if (tcp := tcp_of(frame)) and tcp[2:4] == b"\0\7":
            return frame[:70] + b"\0\0" + frame[72:]
    replay(tmp_path, lan=rewritten(tmp_path / "in.pcap", ECHO, from_client_without_checksum))
    assert stream(tmp_path / "lan.pcap", 7) == stream(ECHO, destination_port=7)


def test_a_damaged_frame_stays_damaged(tmp_path):
    capture = rewritten(tmp_path / "in.pcap", CLIENT, lambda frame: frame.replace(b"GET /", b"PUT /"))
    summary = replay(tmp_path, lan=capture, wan=SERVER)
    assert sum(group.get("drop_bad_tcp_checksum", 0) for group in summary["counters"].values()) == 1


def test_a_silent_server_ends_in_a_timeout(tmp_path):
    summary = replay(tmp_path, lan=CLIENT)
    assert 10 < summary["seconds"] < 100
    assert summary["flows"][0]["server"]["bytes_received"] == 0


def replay_expecting(directory, *expectations, lan=CLIENT, wan=SERVER):
    return run([ACELINE, "replay", "-c", write_config(directory / "config.yaml"), f"--in=lan={lan}",
                f"--in=wan={wan}", *(f"--expect={each}" for each in expectations)], check=False)


def test_each_expectation_that_fails_is_named(tmp_path):
    holding = ["flows>=1", "flows!=2", "seconds<100", "flows.0.client.state!=open"]
    failing = ["flows=2", "flows<1", "flows.1.client.feedback=accecn", "flows.0.client.feedback=classic"]
    done = replay_expecting(tmp_path, *holding, *failing)
    assert done.returncode == 1
    assert re.findall(r"FAILED: expected (\S+),", done.stderr) == failing


def test_a_stored_output_notices_a_changed_a_missing_and_a_further_frame(tmp_path):
    replay(tmp_path, lan=CLIENT, wan=SERVER)
    stored = tmp_path / "lan.pcap"
    last = list(records(stored))[-1][1]
    changed = rewritten(tmp_path / "changed.pcap", stored, lambda frame: frame.replace(b"200 OK", b"200 ok"))
    shorter = rewritten(tmp_path / "shorter.pcap", stored, lambda frame: None if frame == last else frame)
    longer = tmp_path / "longer.pcap"
    longer.write_bytes(stored.read_bytes() + stored.read_bytes()[24:])
    for path, difference in (changed, "first at byte"), (shorter, "sent more than"), (longer, "sent only"):
        done = replay_expecting(tmp_path, f"lan={path}")
        assert done.returncode == 1 and difference in done.stderr


def test_swapped_inputs_and_a_run_without_flows_draw_warnings(tmp_path):
    done = replay_expecting(tmp_path, "warnings=0", lan=SERVER, wan=CLIENT)
    assert done.returncode == 1 and "are for port lan; are the inputs swapped?" in done.stderr
    (warning,) = replay(tmp_path, wan=SERVER)["warnings"]
    assert warning.startswith("no flows")


def test_health_checks_do_not_fill_the_years_after_a_frame_from_1970(tmp_path):
    data = CLIENT.read_bytes()
    capture = tmp_path / "old.pcap"
    capture.write_bytes(data[:24] + struct.pack("<IIII", 0, 0, 60, 60) + bytes(60) + data[24:])
    web = PROXY["services"][0]
    checked = {"name": "checked", "listen": "198.18.0.1:81", "proxy": "198.18.1.2:9",
               "health": {"interval": "2s"}}
    summary = replay(tmp_path, lan=capture, wan=SERVER, sections={"services": [web, checked]})
    assert summary["seconds"] > 1e9 and "silent for" in summary["warnings"][0]
    assert stream(tmp_path / "lan.pcap", 80) == stream(SERVER, 8080)


BRIDGE = {"services": None, "inline": {"between": ["lan", "wan"], "intercept": []}}


def from_client(frame):
    return frame if frame[6:12] == bytes.fromhex("020000000700") else None


def test_a_bridge_passes_frames_unchanged(tmp_path):
    capture = rewritten(tmp_path / "in.pcap", ECHO, from_client)
    ports = [{"name": name, "device": f"net_null_{name}"} for name in ("lan", "wan")]
    replay(tmp_path, lan=capture, sections={**BRIDGE, "ports": ports})
    assert [frame for _, frame in records(tmp_path / "wan.pcap")] == [frame for _, frame in records(capture)]


def test_run_on_net_pcap_stops_at_the_end_of_its_input(tmp_path):
    capture = rewritten(tmp_path / "in.pcap", ECHO, from_client)
    ports = [{"name": "lan", "device": f"net_pcap0,rx_pcap={capture},tx_pcap={tmp_path}/lan.pcap"},
             {"name": "wan", "device": f"net_pcap1,tx_pcap={tmp_path}/wan.pcap"}]
    config = write_config(tmp_path / "config.yaml", **BRIDGE, ports=ports,
                          dpdk={"hugepages": "off", "sleep_when_idle": True, "telemetry": False},
                          control={"socket": str(tmp_path / "control.sock")})
    run([ACELINE, "run", "-c", config, "--stop-at-end-of-input"])
    assert [frame for _, frame in records(tmp_path / "wan.pcap")] == [frame for _, frame in records(capture)]


@pytest.mark.parametrize("arguments, cause", [
    (["--in", f"dmz={CLIENT}"], "one of: lan, wan"),
    (["--in", "lan=missing.pcap"], "missing.pcap: No such file"),
    (["--in", f"lan={CAPTURES / 'proxy.yaml'}"], "neither pcap nor pcapng"),
    (["--in", "lan=in.pcap", "--out", "wan=./in.pcap"], "would overwrite"),
    (["--in", f"lan={CLIENT}", "--out", "lan=a.pcap", "--expect", "lan=a.pcap"], "would overwrite"),
    (["--in", f"lan={CLIENT}", "--expect", "flows"], "expected PORT=PCAP, or a name"),
    (["--in", f"lan={CLIENT}", "--expect", "flws=1"], "did you mean 'flows'"),
    (["--in", f"lan={CLIENT}", "--expect", "flows=one"], "that is a number"),
    (["--in", f"lan={CLIENT}", "--out", "lan=missing/out.pcap"], "cannot write missing/out.pcap"),
])
def test_replay_refuses(tmp_path, arguments, cause):
    done = run([ACELINE, "replay", "-c", write_config(tmp_path / "config.yaml"), *arguments], check=False,
               cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr


def analyze_bytes(data):
    return subprocess.run([ACELINE, "analyze", "--json", "-"], input=data, capture_output=True)


@pytest.mark.parametrize("options", ["-F pcapng", "-F nsecpcap", "-F pcapng -s 96", "-L -C 14 -T rawip"])
def test_analyze_reads_what_editcap_writes_also_gzipped_from_a_pipe(tmp_path, options):
    run(f"editcap {options} {CLIENT} {tmp_path}/converted")
    (expected,) = analyze(CLIENT)
    done = analyze_bytes(gzip.compress((tmp_path / "converted").read_bytes()))
    (found,) = json.loads(done.stdout)["connections"]
    for half in "to_server", "to_client":
        assert found[half] == expected[half]


def packed_with(program, data):
    return subprocess.run([program, "-c"], input=data, capture_output=True, check=True).stdout


@pytest.mark.parametrize("program", ["zstd", "lz4"])
def test_analyze_reads_several_compressed_frames_and_notices_their_damage(program):
    data = CLIENT.read_bytes() + ECHO.read_bytes()[24:] * 20
    packed = packed_with(program, data[:1000]) + packed_with(program, data[1000:])
    whole = analyze_bytes(packed)
    assert (whole.stdout, whole.stderr) == (analyze_bytes(data).stdout, b"")
    assert b"cut short" in analyze_bytes(packed[:-2]).stderr
    damaged = analyze_bytes(packed[:-2] + bytes([packed[-2] ^ 1, 0]))
    assert damaged.returncode == 2 and f"its {program} stream".encode() in damaged.stderr


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_analyze_warns_of_a_file_cut_short(pack):
    done = analyze_bytes(pack(CLIENT.read_bytes())[:-30])
    assert done.returncode == 0 and b"cut short" in done.stderr
    assert json.loads(done.stdout)["connections"][0]["feedback"] == "accecn"


def test_analyze_gives_the_results_before_damage_and_exits_2():
    done = analyze_bytes(CLIENT.read_bytes() + b"\xff" * 100)
    assert done.returncode == 2 and b"damaged after frame" in done.stderr
    assert json.loads(done.stdout)["summary"]["connections"] == 1


@pytest.mark.parametrize("path, cause", [("missing", "No such file"), ("/", "Is a directory"),
                                         ("/dev/null", "empty")])
def test_analyze_refuses(path, cause):
    done = run([ACELINE, "analyze", "--json", path], check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr


def test_analyze_shows_a_violation_in_the_table_and_the_page(tmp_path):
    def zero_ace(frame):
        if (tcp := tcp_of(frame)) and not tcp[13] & 2:
            return frame[:46] + bytes([frame[46] & 0xfe, frame[47] & 0x3f]) + frame[48:]
        return frame
    capture = rewritten(tmp_path / "<b>.pcap", CLIENT, zero_ace)
    done = run([ACELINE, "analyze", capture, "--html", tmp_path / "page.html"], check=False)
    page = (tmp_path / "page.html").read_text()
    assert done.returncode == 1 and "violation ace-zeroed at frame" in done.stdout
    assert "ace-zeroed" in page and "<svg" in page and "<b>" not in page
