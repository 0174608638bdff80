"""The package and `meson install`, each outside the checkout, and running as the systemd unit would."""
import os
import re
import socket
from pathlib import Path

import pytest
import yaml

from rig import ROOT, Nginx, ProxyNetwork, run, wait_for

NOBODY = 65534


@pytest.fixture(scope="module")
def package(module_lab):
    return run([ROOT / "scripts/package", module_lab.directory], timeout=900).stdout.strip()


@pytest.fixture(scope="module")
def unpacked(module_lab, package):
    module_lab.directory.chmod(0o755)
    run(["dpkg-deb", "--extract", package, module_lab.directory / "root"])
    return module_lab.directory / "root"


def run_the_proxy_example(lab, prefix):
    """Runs the installed example as the unit does: without root, and telling systemd how it is."""
    network = ProxyNetwork(lab)
    web = Nginx(network.server)
    lab.directory.chmod(0o755)
    home = lab.directory / "home"
    home.mkdir()
    os.chown(home, NOBODY, NOBODY)
    config = yaml.safe_load((prefix / "share/aceline/proxy.yaml").read_text())
    config["control"]["socket"] = str(home / "control.sock")
    config["dpdk"]["hugepages"] = "off"
    config["limits"] = {"buffers": 4096}  # a small pool starts sooner
    (home / "aceline.yaml").write_text(yaml.safe_dump(config))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(home / "notify"))
        os.chown(home / "notify", NOBODY, NOBODY)
        systemd.settimeout(60)
        as_user = f"setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups --no-new-privs".split()
        capabilities = [f"--{kind}=-all,+net_raw,+net_admin"
                        for kind in ("inh-caps", "ambient-caps", "bounding-set")]
        program = prefix / "bin/aceline"
        box = network.middle.start(
            [*as_user, *capabilities, program, "run", "-c", home / "aceline.yaml"], cwd="/",
            env={"PATH": os.environ["PATH"], "RUNTIME_DIRECTORY": home, "NOTIFY_SOCKET": home / "notify",
                 "WATCHDOG_USEC": "1000000"})
        box.wait_for_output("ready:")
        assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    assert Path(f"/proc/{box.pid}/status").read_text().count(f"Uid:\t{NOBODY}\t{NOBODY}") == 1

    def ask(command):
        return run([*as_user, program, command, "--socket", home / "control.sock"]).stdout

    wait_for(lambda: ask("stats").count("DOWN") == 2, "the absent server to be found out")
    web.check_transfers(network.client, "http://198.18.0.1", 500_000)
    assert "reloaded" in ask("reload") and "drained" in ask("drain")
    assert box.wait() == 0


def test_the_package_is_clean_under_lintian(package):
    done = run(["lintian", "--allow-root", "--fail-on", "error,warning", package], timeout=600)
    assert done.stdout == ""


def test_the_package_runs_the_main_job_without_root(lab, unpacked):
    run_the_proxy_example(lab, unpacked / "usr")


def test_meson_install_runs_the_main_job_without_root(lab, package):
    run(["meson", "install", "-C", ROOT / "build", "--no-rebuild", "--destdir", lab.directory / "root"])
    [program] = (lab.directory / "root").glob("**/bin/aceline")
    run_the_proxy_example(lab, program.parents[1])


def test_dpkg_installs_and_purges_it(lab, package):
    root = lab.directory / "root"
    (root / "var/lib/dpkg").mkdir(parents=True)
    dpkg = ["dpkg", f"--root={root}", "--log=/dev/null", "--force-depends", "--force-script-chrootless"]
    assert "aceline upgrade" not in run([*dpkg, "--install", package]).stdout
    assert "aceline upgrade" in run([*dpkg, "--install", package]).stdout
    assert (root / "etc/passwd").read_text().startswith("aceline:")
    run([*dpkg, "--purge", "aceline"])
    assert not (root / "usr/bin/aceline").exists()
    depends = run(["dpkg-deb", "--field", package, "Depends"]).stdout
    assert "librte-mempool-ring" in depends
    run(["dpkg-query", "--show", *re.findall(r"librte[\w.-]+", depends)])


def test_systemd_accepts_the_units_and_finds_them_hardened(lab, unpacked):
    for unit in unpacked.glob("**/lib/systemd/system/*"):
        assert re.search("ExecStart=/usr/s?bin/aceline", unit.read_text())
        moved = lab.directory / unit.name
        moved.write_text(unit.read_text().replace("=/usr/", f"={unpacked}/usr/"))
        assert unit.name not in run(["systemd-analyze", "verify", "--man=no", moved]).stderr
    run(["systemd-analyze", "security", "--offline=yes", "--threshold=30", lab.directory / "aceline.service"])


def test_the_manual_and_the_completion_know_commands_and_options(unpacked):
    page = run(["man", "--warnings", "--local-file", unpacked / "usr/share/man/man1/aceline.1.gz"])
    assert page.stderr == "" and re.search(r"drain\n.*take no new flows.*--timeout", page.stdout, re.DOTALL)

    def completions(*typed):
        script = ('source "$1"; shift; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _aceline "$1"; '
                  'echo "${COMPREPLY[@]}"')
        return run(["bash", "-c", script, "bash", unpacked / "usr/share/bash-completion/completions/aceline",
                    unpacked / "usr/bin/aceline", *typed]).stdout.split()

    assert completions("dr") == ["drain"]
    assert completions("flows", "--json", "--so") == ["--sort", "--socket"]
    assert completions("subscribers", "r") == ["rate"]
    assert completions("subscribers", "rate", "101", "--d") == ["--down"]
    assert re.search(r"subscribers rate\n.*--clear", page.stdout, re.DOTALL)
    assert completions("--v") == ["--version"]
