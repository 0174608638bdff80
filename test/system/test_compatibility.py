"""Programs and files that worked with a release still work. test/compat has a folder for each release."""
import json
import shutil

import pytest
import yaml

import interface
from operating import echoes, json_lines
from rig import ACELINE, ROOT, Appliance, run, terminate, wait_for
from test_inline import Wire, inline_config
from wiretap import Recorder, tshark

RELEASES = sorted(path for path in (ROOT / "test/compat").iterdir() if path.is_dir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def each_file(pattern):
    files = sorted(file for release in RELEASES for file in release.glob(pattern))
    assert files
    return pytest.mark.parametrize("file", files, ids=lambda path: f"{path.parts[-3]}-{path.stem}")


def missing_names(release, topic, shown):
    promised = set((release / f"names/{topic}.txt").read_text().splitlines())
    assert promised
    return sorted(promised - set(shown))


def settings_in(value, path=""):
    """Each value, with its path."""
    if not isinstance(value, (dict, list)):
        return {(path, value)}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {setting for key, part in parts for setting in settings_in(part, f"{path}.{key}")}


@each_release
@pytest.mark.parametrize("topic", interface.TOPICS)
def test_the_commands_keep_their_names(release, topic):
    assert missing_names(release, topic, interface.TOPICS[topic](release)) == []


@each_release
def test_a_running_appliance_keeps_its_names(release, lab):
    assert missing_names(release, "appliance-output", interface.appliance_output(lab)) == []


@each_file("configurations/*.yaml")
def test_a_configuration_opens(file):
    assert json.loads(run([ACELINE, "check", "-c", file, "--json"]).stdout)["valid"]


@each_file("printed/*.yaml")
def test_printed_settings_keep_their_meaning(file):
    """These name every key, so no change of a default can alter them."""
    printed = run([ACELINE, "check", "-c", file, "--print"]).stdout
    assert settings_in(yaml.safe_load(file.read_text())) - settings_in(yaml.safe_load(printed)) == set()


@each_file("scenarios/*.yaml")
def test_a_scenario_runs(file):
    assert json.loads(run([ACELINE, "sim", file, "--json"], timeout=300).stdout)["problems"] == []


@each_release
def test_a_flow_log_is_continued(release, network):
    log = network.lab.directory / "flows.json"
    shutil.copy(release / "flow-log.json", log)
    earlier = json_lines(log)
    box = network.appliance([terminate("198.18.0.1:7", "echo", name="later")], control={"flow_log": str(log)})
    with network.client.connect("198.18.0.1", 7) as flow:
        assert echoes(flow)
    box.stop()
    *kept, added = json_lines(log)
    assert kept == earlier and added["service"] == "later"


@each_release
def test_both_ends_of_the_flows_in_a_state_file_are_probed(release, lab):
    """The probe is what makes an end show its sequence numbers, so that it can be reset."""
    wire, config = Wire(lab), inline_config(lab)
    shutil.copy(release / "state_file", config["inline"]["state_file"])
    flows = json.loads((release / "state_file.json").read_text())
    recorders = {"lan": Recorder(wire.client, "eth0"), "wan": Recorder(wire.server, "eth0")}
    box = Appliance(wire.middle, config)
    wait_for(lambda: box.stats()["counters"]["service"]["orphans_probed"] >= 4 * len(flows), "two rounds")
    for side, recorder in recorders.items():
        expected = set()
        for flow in flows:
            near, far = ("client", "server") if flow["from"] == side else ("server", "client")
            expected.add((",".join(map(str, flow["vlans"])), *map(str, flow[far] + flow[near])))
        seen = set()
        fields = ["vlan.id", "eth.src", "ip.src", "ipv6.src", "tcp.srcport", "eth.dst", "ip.dst", "ipv6.dst",
                  "tcp.dstport"]
        for frame in tshark(recorder.stop(), *fields, only="tcp.flags.syn == 1 && tcp.flags.ack == 1"):
            seen.add((frame["vlan.id"], *filter(None, (frame[field] for field in fields[1:]))))
        assert seen == expected
