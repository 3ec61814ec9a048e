"""What `pooled-query` with `learned` costs in the simulator, beyond LRU, in µs a request:

    python -m benchmarks.prediction_cost DIR [--against CHECKOUT] [--peers ThreeLCache,LRB]

DIR is as for `benchmarks.results` and `benchmarks.web_results`. Every figure is processor time in a
process of its own, without reading the trace. The peers are libCacheSim's, beyond its own LRU.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from loadgen.reports.tables import Table
from loadgen.simulation.simulator import Setup, Simulation
from parsicache import load_trace
from policies.registry import parse_policy

ROOT = Path(__file__).parents[1]
ROUNDS = 3


def groups(directory):
    """For each group of cases, their files and capacities."""
    web, equal = (
        list(csv.DictReader((directory / kind / "peers.csv").read_text().splitlines()))
        for kind in ("web", "traces")
    )
    return {
        "wiki2019 at 1%": [("cdn/wiki2019-text.csv.xz", "1%")],
        "8 web cases": [
            (f"web/{c['trace']}.csv.xz", f"{c['capacity']}B") for c in web if c["unit"] != "bytes"
        ],
        "12 equal cases": [(f"traces/{c['trace']}.txt.xz", c["capacity"]) for c in equal],
    }


def timed(work):
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def ours(trace, capacity):
    """Seconds beyond LRU's, and the miss ratio."""
    lru, pooled = (
        Simulation(trace, Setup.of(parse_policy(name), capacity, 1, None, 8))
        for name in ("lru", "pooled-query")
    )
    baseline, (seconds, tally) = timed(lru.run)[0], timed(pooled.run)
    return seconds - baseline, tally.misses / len(trace)


def peer(name, trace, capacity):
    import libcachesim  # Here, since it is optional.

    records = np.zeros(len(trace), "<u4,<u8,<u4,<i8")
    records["f0"], records["f1"] = np.arange(len(trace)), trace.codes + 1
    records["f2"] = np.maximum(trace.sizes[trace.codes], 1) if capacity.in_bytes else 1
    with tempfile.TemporaryDirectory() as directory:
        records.tofile(path := Path(directory) / "trace.oracleGeneral")

        def run(policy):
            reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
            cache = getattr(libcachesim, policy)(capacity.amount, hashpower=16, default_ttl=0)
            return timed(lambda: cache.process_trace(reader)[0])

        baseline, (seconds, miss_ratio) = run("LRU")[0], run(name)
    return seconds - baseline, miss_ratio


def one_case(name, path, capacity):
    trace = load_trace(path)
    capacity = trace.capacity(capacity)
    seconds, miss_ratio = ours(trace, capacity) if name == "ours" else peer(name, trace, capacity)
    print(f"\n{json.dumps([seconds, len(trace), miss_ratio])}")


def measure(runners, directory, cases):
    """For each runner, µs a request over all the cases, and their mean miss ratio."""

    def once(name, checkout, file, capacity):
        command = [sys.executable, "-P", __file__, "--one", name, directory / file, capacity]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
        return json.loads(output.splitlines()[-1])

    found = {runner: [] for runner in runners}
    for case in cases:  # They take turns, and the median counts, since the machine's speed drifts.
        rounds = [[once(*runner, *case) for runner in runners] for _ in range(ROUNDS)]
        for runner, tries in zip(runners, zip(*rounds, strict=True), strict=True):
            found[runner].append(sorted(tries)[ROUNDS // 2])
    totals = (zip(*each, strict=True) for each in found.values())
    return [(sum(seconds) / sum(counts) * 1e6, fmean(ratios)) for seconds, counts, ratios in totals]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--against", type=Path, help="the source of another release")
    parser.add_argument("--peers", default="")
    options = parser.parse_args()
    runners = {"ours": ("ours", ROOT)}
    if options.against:
        runners[options.against.name] = ("ours", options.against)
    runners |= {name: (name, ROOT) for name in filter(None, options.peers.split(","))}
    rows = []
    for group, cases in groups(options.directory).items():
        found = measure(list(runners.values()), options.directory, cases)
        rows.append([group, *(f"{cost:.2f} ({miss_ratio:.4f})" for cost, miss_ratio in found)])
    print(Table("µs a request (mean miss ratio)", ["cases", *runners], rows).as_text())


if __name__ == "__main__":
    one_case(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main()
