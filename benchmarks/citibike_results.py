"""Regenerates Citi Bike's table in docs/results.md: `python -m benchmarks.citibike_results DIR`.

DIR holds the months in `traces/`.
"""

import os
import sys
from itertools import pairwise
from pathlib import Path
from statistics import fmean

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.results_page import SEEDS, fill_in, markdown, setup
from loadgen.simulation.conditions import Conditions
from loadgen.simulation.sweep import Run, sweep
from parsicache import load_trace

CONSECUTIVE = [f"2017-0{month}" for month in range(1, 7)]
MONTHS = [*CONSECUTIVE, "2018-08"]
MONTH_BEFORE = {month: before for before, month in pairwise(CONSECUTIVE)}
ROWS = [
    *(("adaptive-query", predictor, False) for predictor in ("mean", "popu", "pleco", "rate")),
    ("s3fifo", None, False),
    ("gdsf", None, False),
    ("pooled-query", "rate", False),
    ("pooled-query", "learned", False),
    ("adaptive-query", "rate", True),
    ("pooled-query", "learned", True),
]
"""The policy, the predictor, and whether it has the month before as its history."""


def gap_closed(trace, history, policy, predictor):
    conditions = Conditions.of(trace, history)
    setups = [setup(policy, predictor or "mean", 8, "500", seed) for seed in SEEDS]
    runs = [Run(trace, each, False, conditions) for each in setups]
    lru, *ours = sweep([Run(trace, setup("lru", "mean", 8, "500", 1)), *runs])
    return (lru.misses - fmean(each.misses for each in ours)) / (lru.misses - lru.optimal_misses)


def table(directory):
    traces = {m: load_trace(directory / f"traces/citibike-{m}.txt.xz") for m in MONTHS}
    rows = []
    for policy, predictor, has_history in ROWS:
        histories = MONTH_BEFORE if has_history else dict.fromkeys(MONTHS)
        gaps = {
            month: gap_closed(traces[month], traces.get(before), policy, predictor)
            for month, before in histories.items()
        }
        cells = [f"{gaps[month]:.2f}" if month in gaps else "" for month in MONTHS]
        name = ", ".join(filter(None, (policy, predictor, "history" * has_history)))
        rows.append([name, *cells, f"**{fmean(gaps.values()):.3f}**"])
    return markdown(["", *MONTHS, "mean"], rows)


if __name__ == "__main__":
    fill_in({"citibike": table(Path(sys.argv[1]))})
