import subprocess

import pytest

from rig import ACELINE, ROOT, run


def test_version_goes_to_standard_output():
    assert run([ACELINE, "--version"]).stdout.startswith("aceline ")


def test_bad_usage_exits_with_2():
    for arguments in [], ["no-such-command"], ["run"]:
        done = run([ACELINE, *arguments], check=False)
        assert (done.returncode, done.stdout) == (2, "")
        assert done.stderr


@pytest.mark.parametrize("command", ["--version", "sim --help", "sim --example", "check --schema",
                                     "check -c proxy.yaml", "analyze client.pcap",
                                     "replay -c proxy.yaml --in lan=echo6.pcap"])
def test_a_full_standard_output_is_an_error(command):
    with open("/dev/full", "w") as full:
        done = subprocess.run([ACELINE, *command.split()], stdout=full, stderr=subprocess.PIPE, text=True,
                              cwd=ROOT / "test/replay")
    assert done.returncode == 1 and "cannot write" in done.stderr
