"""The simulator's speed, as ratios within one run: `python -m benchmarks.simulator`."""

import tempfile
import time
from collections import OrderedDict
from pathlib import Path

import numpy as np

from loadgen.reports.tables import Table
from loadgen.simulation.simulator import Setup, Simulation
from loadgen.traces.trace import Trace
from oracle_service.predictors.registry import parse_predictor
from policies.capacity import Capacity
from policies.registry import parse_policy

ROUNDS = 5


def zipf(requests, keys):
    weights = 1 / np.arange(1, keys + 1) ** 0.8
    return Trace.of(
        np.random.default_rng(1).choice(keys, requests, p=weights / weights.sum()).tolist()
    )


def best_time(work, rounds=ROUNDS):
    times = []
    for _ in range(rounds):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def simulate(trace, policy, k, predictor="mean", budget=8, seed=1):
    setup = Setup.of(
        parse_policy(policy), Capacity.parse(str(k)), seed, parse_predictor(predictor), budget
    )
    return Simulation(trace, setup).run()


def bare_lru(keys, k):
    cache, misses = OrderedDict(), 0
    for key in keys:
        if key in cache:
            cache.move_to_end(key)
        else:
            misses += 1
            if len(cache) == k:
                cache.popitem(False)
            cache[key] = None
    return misses


def libcachesim_time(trace, k):
    import libcachesim  # Here, since it is optional and other benchmarks import this module.

    records = np.zeros(len(trace), "<u4,<u8,<u4,<i8")
    records["f1"], records["f2"] = trace.codes + 1, 1
    with tempfile.TemporaryDirectory() as directory:
        records.tofile(path := Path(directory) / "trace.oracleGeneral")
        reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
        return best_time(lambda: libcachesim.LRU(k).process_trace(reader))


def against_peers():
    trace, rows = zipf(1_000_000, 20_000), []
    for k in (200, 2000, 10_000):
        misses = simulate(trace, "lru", k).misses
        assert misses == bare_lru(trace.keys, k)
        bare = best_time(lambda k=k: bare_lru(trace.keys, k))
        ours = best_time(lambda k=k: simulate(trace, "lru", k))
        rates = [f"{len(trace) / t / 1e6:.2f}" for t in (ours, bare, libcachesim_time(trace, k))]
        rows.append([f"{k:,}", f"{misses / len(trace):.0%}", *rates, f"{ours / bare:.2f}×"])
    header = [
        "capacity",
        "miss ratio",
        "ours",
        "OrderedDict",
        "libcachesim",
        "time over OrderedDict",
    ]
    return Table("LRU, millions of requests a second", header, rows)


def scaling():
    """Keys grow with the capacity, so that the miss ratio stays about the same."""
    cases = [
        (zipf(200_000, 5000), 500),
        (zipf(2_000_000, 5000), 500),
        (zipf(2_000_000, 50_000), 5000),
    ]
    rows = []
    for policy in ("lru", "sieve", "s3fifo", "random-marker", "adaptive-query", "belady"):
        costs = [
            best_time(lambda p=policy, t=trace, k=k: simulate(t, p, k), 2) / len(trace)
            for trace, k in cases
        ]
        rows.append(
            [
                policy,
                f"{costs[0] * 1e9:.0f}",
                f"{costs[1] / costs[0]:.2f}×",
                f"{costs[2] / costs[1]:.2f}×",
            ]
        )
    return Table(
        "Cost of a request", ["policy", "ns", "10× the requests", "10× the capacity"], rows
    )


if __name__ == "__main__":
    print(against_peers().as_text(), scaling().as_text(), sep="\n\n")
