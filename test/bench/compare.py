"""Compares aceline with HAProxy and with bare forwarding: every case in turn, for several rounds."""
import argparse
import contextlib
import json
import operator
import os
import re
import signal
import statistics
import subprocess
import sys
from pathlib import Path

from cases import CASES, Plan

AT_LEAST, AT_MOST = operator.ge, operator.le


def ratio(above, below, figure):
    return [f"{above}.{figure}", f"{below}.{figure}"], operator.truediv


# key: (the figures that it is made of, how, the comparison with its target, the target)
SUMMARY = {
    "bulk_vs_haproxy": (*ratio("aceline_bulk", "haproxy_bulk", "gbit_per_busy_second"), AT_LEAST, 8),
    "connections_vs_haproxy": (
        *ratio("aceline_connections", "haproxy_connections", "connections_per_busy_second"), AT_LEAST, 40),
    "requests_vs_haproxy": (
        *ratio("aceline_requests", "haproxy_requests", "requests_per_busy_second"), AT_LEAST, 25),
    "cycles_vs_forwarding": (
        ["aceline_bulk.cycles_per_segment", "forwarder_bulk.cycles_per_frame"], operator.truediv, AT_MOST, 5),
    "bytes_per_idle_flow": (["aceline_idle.bytes_per_flow"], float, AT_MOST, 1536),
    "idle_flow_bytes_vs_a_tenth": (
        *ratio("aceline_idle", "aceline_idle_tenth", "bytes_per_flow"), None, None),
    "idle_flow_time_vs_a_tenth": (
        *ratio("aceline_idle", "aceline_idle_tenth", "busy_us_per_flow"), None, None),
    "cycles_at_100000_flows_vs_100": (
        *ratio("aceline_100000_flows", "aceline_100_flows", "cycles_per_segment"), AT_MOST, 2),
    "storm_marks_lost_or_invented": (
        ["aceline_storm.marks_lost", "aceline_storm.marks_invented"], operator.add, AT_MOST, 0),
    "added_latency_us": (["aceline_latency.p50_us", "forwarder_latency.p50_us"], operator.sub, AT_MOST, 5),
    "bridging_vs_forwarding": (*ratio("bridge_bulk", "forwarder_bulk", "cycles_per_frame"), AT_MOST, 2),
    "iperf3_vs_haproxy": (
        *ratio("aceline_af_xdp_iperf3", "haproxy_bulk", "gbit_per_busy_second"), None, None),
    "memif_gbit_per_busy_second": (["aceline_memif.gbit_per_busy_second"], float, None, None),
    "memif_zero_copy_gbit_per_busy_second": (
        ["aceline_memif_zero_copy.gbit_per_busy_second"], float, AT_LEAST, 27.4),
}


def parse_arguments():
    cpus = sorted(os.sched_getaffinity(0))
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="only these: " + ", ".join(CASES))
    parser.add_argument("--short", action="store_true", help="3 rounds of 1 s, instead of 5 rounds of 5 s")
    parser.add_argument("--rounds", type=int)
    parser.add_argument("--seconds", type=float, help="of each measurement")
    parser.add_argument("--idle-flows", type=int, default=1_000_000)
    parser.add_argument("--generator-cpu", type=int, default=cpus[0], choices=cpus)
    parser.add_argument("--target-cpu", type=int, default=cpus[-1], choices=cpus)
    parser.add_argument("--no-hugepages", action="store_true", help="do not reserve hugepages for the run")
    parser.add_argument("--json", action="store_true")
    chosen = parser.parse_args()
    chosen.rounds = (3 if chosen.short else 5) if chosen.rounds is None else chosen.rounds
    chosen.seconds = (1 if chosen.short else 5) if chosen.seconds is None else chosen.seconds
    if unknown := set(chosen.cases) - CASES.keys():
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if chosen.generator_cpu == chosen.target_cpu:
        parser.error("the generator and the target each need a CPU")
    if min(chosen.rounds, chosen.seconds, chosen.idle_flows) <= 0:
        parser.error("--rounds, --seconds and --idle-flows must be above zero")
    return chosen


def memory_figure(name):
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/meminfo").read_text())[1])


@contextlib.contextmanager
def hugepages_reserved(wanted_kilobytes):
    """Adds to the machine's hugepages for the run, if it has memory to spare, and gives them back."""
    setting = Path("/proc/sys/vm/nr_hugepages")
    before = int(setting.read_text())
    missing = wanted_kilobytes // memory_figure("Hugepagesize") - memory_figure("HugePages_Free")
    has_room = memory_figure("MemAvailable") > 3 * wanted_kilobytes
    added = 0
    try:
        if missing > 0 and has_room and os.access(setting, os.W_OK):
            setting.write_text(str(before + missing))
            added = int(setting.read_text()) - before
        yield memory_figure("HugePages_Free") * memory_figure("Hugepagesize") // 1024
    finally:
        if added:
            setting.write_text(str(max(int(setting.read_text()) - added, 0)))


def measure(plan, names, rounds):
    """Returns each round's figures by "case.figure", and why each case that failed did."""
    results, failures = [{} for _ in range(rounds)], {}
    for number, figures in enumerate(results):
        for name in names:
            # Memory does not vary with the load on the machine, so once is enough.
            if name in failures or (number > 0 and name.startswith("aceline_idle")):
                continue
            print(f"round {number + 1} of {rounds}: {name}", file=sys.stderr)
            try:
                figures.update({f"{name}.{key}": value for key, value in CASES[name](plan).items()})
            except (AssertionError, OSError, subprocess.TimeoutExpired) as error:
                failures[name] = str(error)
                print(f"{name} failed: {error}", file=sys.stderr)
    return results, failures


def spread(values):
    return {"median": statistics.median(values), "min": min(values), "max": max(values)}


def summarise(results):
    """A ratio is taken within each round, so that a slow spell of the machine is on both sides of it."""
    cases = {}
    for key in sorted({key for figures in results for key in figures}):
        case, figure = key.split(".")
        cases.setdefault(case, {})[figure] = spread([figures[key] for figures in results if key in figures])
    details = {}
    for key, (parts, combine, holds, target) in SUMMARY.items():
        values = [combine(*map(figures.get, parts)) for figures in results if figures.keys() >= set(parts)]
        if values:
            decisive = max(values) if target == 0 else statistics.median(values)
            details[key] = {**spread(values), "target": target, "met": holds and holds(decisive, target)}
    return {"summary": {key: details.get(key, {}).get("median") for key in SUMMARY}, "details": details,
            "cases": cases}


def print_case(name, case):
    units = {"connections": "connections", "requests|latency|flows": "requests", "storm": "packets"}
    unit = next((unit for pattern, unit in units.items() if re.search(pattern, name)), "gbit")
    busy, digits = case[f"{unit}_per_busy_second"], 2 if unit == "gbit" else 0
    rates = (case[f"{unit}_per_second"]["median"], busy["median"], busy["min"], busy["max"])
    cycles = f"{case['cycles_per_segment']['median']:.0f}" if "cycles_per_segment" in case else "-"
    print(f"{name:25}{unit:12}" + "".join(f"{rate:12.{digits}f}" for rate in rates)
          + f"{case['busy_share']['median']:6.0%}{cycles:>16}")


def print_tables(found):
    print(f"{'Case':25}{'unit':12}{'a second':>12}{'a busy one':>12}{'min':>12}{'max':>12}{'busy':>6}"
          f"{'cycles/segment':>16}")
    for name in CASES:
        if "busy_share" in found["cases"].get(name, {}):
            print_case(name, found["cases"][name])
    print(f"\n{'Summary':38}{'median':>10}{'min':>10}{'max':>10}  target")
    for key, row in found["details"].items():
        bound = "at least" if SUMMARY[key][2] is AT_LEAST else "at most"
        verdict = f"{bound} {row['target']}: {'met' if row['met'] else 'MISSED'}"
        print(f"{key:38}{row['median']:10.2f}{row['min']:10.2f}{row['max']:10.2f}  "
              + ("none" if row["target"] is None else verdict))
    print("\nThe first three set DPDK rings against the kernel's veth. The iperf3 row is like for like.")
    for name in found["failures"]:
        print(f"FAILED: {name}")


def main():
    chosen = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    plan = Plan(chosen.generator_cpu, chosen.target_cpu, chosen.seconds, chosen.idle_flows)
    with hugepages_reserved(0 if chosen.no_hugepages else 2 << 20) as megabytes:
        results, failures = measure(plan, chosen.cases or list(CASES), chosen.rounds)
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    found = {**summarise(results), "failures": failures,
             "setup": {**vars(plan), "rounds": chosen.rounds, "hugepage_megabytes": megabytes,
                       "cpu": model and model[1], "kernel": os.uname().release}}
    if chosen.json:
        print(json.dumps(found, indent=2))
    else:
        print_tables(found)
    return 1 if failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
