"""`check`, and the files in config/ that describe a configuration. No test here needs root."""
import json
import re

import jsonschema
import pytest
import yaml

from rig import ACELINE, ROOT, run

EXAMPLES = sorted((ROOT / "config").glob("*.yaml"))
SCHEMA = json.loads((ROOT / "config/aceline.schema.json").read_text())
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)
SMALL = """
ports:
  - device: net_null0
    addresses: 198.18.0.1/24
    {port}
services: [{{listen: "198.18.0.1:9", terminate: discard}}]
{top}
"""


def check(file, *options):
    return run([ACELINE, "check", "-c", file, *options], check=False)


def keys_in(schema):
    """The names of all properties."""
    if isinstance(schema, dict):
        yield from schema.get("properties", {})
        for part in schema.values():
            yield from keys_in(part)
    elif isinstance(schema, list):
        for part in schema:
            yield from keys_in(part)


def test_the_schema_is_that_of_the_parser():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    current = json.loads(run([ACELINE, "check", "--schema"]).stdout)
    assert current == SCHEMA, "run: build/app/aceline check --schema >config/aceline.schema.json"


def test_every_key_is_documented():
    documented = set(re.findall(r"\w+", " ".join(
        re.findall(r"^\| `(.*?)` \|", (ROOT / "docs/configuration.md").read_text(), re.MULTILINE))))
    assert set(keys_in(SCHEMA)) - documented == set()


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_examples_and_their_printed_settings_are_valid(example, tmp_path):
    printed = check(example, "--print")
    assert (printed.returncode, printed.stderr) == (0, "")
    VALIDATOR.validate(yaml.safe_load(example.read_text()))
    VALIDATOR.validate(yaml.safe_load(printed.stdout))
    VALIDATOR.validate(json.loads(check(example, "--print", "--json").stdout))
    (tmp_path / "printed.yaml").write_text(printed.stdout, encoding="utf-16", newline="\r\n")
    assert check(tmp_path / "printed.yaml", "--print").stdout == printed.stdout


def test_the_schema_and_the_parser_agree(tmp_path):
    cases = {
        "port": {
            True: ["egress: {rate: 50 Mbps}", "egress: {rate: 0.05gbit/s, aqm: FQ_CoDel}", "egress:",
                   "egress: {target: 5MS}", "offload: {tso: off, lro: Auto}", "promiscuous: Yes",
                   "mtu: '9000'", "vlans: {id: 5, addresses: ['2001:db8::1/64']}", "egress: {overhead: -4}"],
            False: ["egress: {rate: 50}", "egress: {rate: 50 furlongs}", "egress: {aqm: cake}", "mtu: 9001",
                    "egress: {target: 5}", "egress: [a]", "adresses: []", "promiscuous: maybe", "mac: 5",
                    "vlans: [{id: 5}]", "gateway: router", "name: a b"]},
        "top": {
            True: ["", "x-notes: [a]", "dpdk: {workers: 1}", "profiles: {a: {feedback: off}}", "inline: off",
                   "profiles: {a: {max_buffer: 65536, timeouts: {idle: off, keepalive: 0}}}"],
            False: ["notes: a", "dpdk: {workers: [-1]}", "profiles: {a: {feedback: on}}", "inline: {}",
                    "profiles: {a: {timeouts: {connect: off}}}", "control: {metrics: 9464}",
                    "profiles: [a]"]}}
    for place, verdicts in cases.items():
        for valid, lines in verdicts.items():
            for line in lines:
                text = SMALL.format(**{"port": "", "top": "", place: line})
                (tmp_path / "case.yaml").write_text(text)
                assert check(tmp_path / "case.yaml").returncode == (0 if valid else 2), line
                assert VALIDATOR.is_valid(yaml.safe_load(text)) == valid, line


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_wrong_file_exits_2_with_every_mistake(command, tmp_path):
    file = tmp_path / "wrong.yaml"
    file.write_text(SMALL.format(port="egress: {rate: 50}", top="contrl: {}"))
    done = run([ACELINE, command, "-c", file], check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.splitlines() == [
        f"{file}:5: ports[0].egress.rate: '50' has no unit; write 50kbit, 50Mbit or 50Gbit",
        f"{file}:7: contrl: unknown key; did you mean 'control'?"]


def test_the_verdict_comes_as_json(tmp_path):
    assert json.loads(check(EXAMPLES[0], "--json").stdout) == {"valid": True, "errors": [], "warnings": []}
    missing = check(tmp_path / "missing.yaml", "--json")
    assert missing.returncode == 2
    assert "No such file" in json.loads(missing.stdout)["errors"][0]
