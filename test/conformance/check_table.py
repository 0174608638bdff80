#!/usr/bin/python3
"""Fails if a row of docs/conformance.md names no test, or one that does not exist.

A test is a GoogleTest or a rule of `aceline conform`. Each rule for a host must be named in some row.
"""
import pathlib
import re
import sys

ROOT = pathlib.Path(__file__).resolve().parents[2]
TABLE = ROOT / "docs/conformance.md"


def existing_tests():
    names = set()
    for source in (ROOT / "test").rglob("*.cc"):
        found = re.findall(r"^TEST(?:_[FP])?\(\s*(\w+),\s*(\w+)\)", source.read_text(), re.MULTILINE)
        names.update(f"{suite}.{name}" for suite, name in found)
    return names


def host_rules():
    text = "".join(path.read_text() for path in (ROOT / "app/conform/rules").glob("*.rules"))
    return set(re.findall(r"^rule (\S+) \S+ (?!PREMISE)\S+ (?:server|client)", text, re.MULTILINE))


def problems(text, tests):
    rows = 0
    in_table = False
    for number, line in enumerate(text.splitlines(), 1):
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if not line.startswith("|") or cells[-1] == "Test":
            in_table = cells[-1] == "Test"
        elif in_table and not line.startswith("|-"):
            rows += 1
            named = re.findall(r"`([^`]+)`", cells[-1])
            if not named and not cells[-1].startswith("Does not apply"):
                yield f"{TABLE}:{number}: the row names no test"
            yield from (f"{TABLE}:{number}: there is no test {name}" for name in named if name not in tests)
    for rule in sorted(host_rules()):
        if f"`{rule}`" not in text:
            yield f"{TABLE}: no row names the rule {rule}"
    if rows == 0:
        yield f"{TABLE}: no rows found"


if __name__ == "__main__":
    sys.exit("\n".join(problems(TABLE.read_text(), existing_tests() | host_rules())) or 0)
