"""Which policy and budget suit a trace, in a sentence."""

import math
from collections.abc import Sequence

from loadgen.simulation.result import Result
from loadgen.simulation.simulator import Setup
from oracle_service.predictors.registry import parse_predictor
from policies.capacity import Capacity
from policies.registry import parse_policy

HEURISTICS = ("lru", "sieve", "s3fifo", "gdsf")
BUDGETS = (2, 4, 8)
WORTHWHILE = 0.02
"""The share of misses that an oracle must save to be worth its processor time."""
AS_GOOD = 0.005


def contenders(capacity: Capacity, seed: int) -> list[Setup]:
    learned = parse_predictor("learned")
    return [
        *(Setup(parse_policy(name), capacity, seed) for name in HEURISTICS),
        *(Setup(parse_policy("pooled-query"), capacity, seed, learned, b) for b in BUDGETS),
    ]


def advise(results: Sequence[Result]) -> str:
    """`results` are those of the contenders."""
    plain = min((r for r in results if r.predictor is None), key=lambda r: r.misses)
    asking = [r for r in results if r.predictor is not None]
    fewest = min(r.misses for r in asking)
    best = min(
        (r for r in asking if r.misses <= fewest * (1 + AS_GOOD)), key=lambda r: r.budget or 0
    )
    at, saved = f"At capacity {plain.capacity}", plain.misses - best.misses
    if not plain.evictions:
        return f"{at} nothing is evicted, so use --policy lru: an oracle has nothing to add."
    # A count of n misses varies by about √n from one day's log to the next.
    if saved > max(WORTHWHILE * plain.misses, math.sqrt(plain.misses)):
        return (
            f"{at}, use --policy {best.policy} --predictor {best.predictor} "
            f"--budget {best.budget}: it misses {saved / plain.misses:.1%} less than "
            f"{plain.policy}, the best policy without an oracle, "
            f"for {best.queries / best.misses:.1f} queries a miss."
        )
    return (
        f"{at}, use --policy {plain.policy}, which asks no oracle: it misses {plain.misses:,} "
        f"times and the best policy with one {fewest:,}, so predictions do not pay here."
    )
