"""Sums up a folder of reports: `phases` has a line for each phase, and PHASE.xml its test cases, if any."""
import sys
from pathlib import Path
from xml.etree import ElementTree


def main(reports: Path) -> int:
    passed = 0
    failed: list[str] = []
    for line in (reports / "phases").read_text().splitlines():
        phase, outcome = line.split()
        failed_before = len(failed)
        junit = reports / f"{phase}.xml"
        for case in ElementTree.parse(junit).iter("testcase") if junit.exists() else []:
            name = f"{phase}: {case.get('classname')}.{case.get('name')}"
            skip = case.find("skipped")
            if case.find("failure") is not None or case.find("error") is not None:
                failed.append(name)
            elif skip is not None or case.get("status") == "notrun":
                reason = "disabled" if skip is None else skip.get("message", "no reason given")
                print(f"SKIPPED {name}: {' '.join(reason.split())}")
            else:
                passed += 1
        # A build error, a linter's finding or a leak at exit fails a phase without failing a case.
        if outcome != "passed" and len(failed) == failed_before:
            failed.append(phase)
    for name in failed:
        print(f"FAILED {name}")
    print(f"{passed} passed, {len(failed)} failed")
    return 1 if failed or not passed else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
