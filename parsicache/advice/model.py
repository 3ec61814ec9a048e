"""The figures that a log would give under one configuration, for any policy and capacity.

What a cache of no limit would miss is counted on the whole log. On a long log, the misses that a
limit adds are measured on a sample of the URLs, in a cache that is smaller in proportion.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.log import GET, Log
from loadgen.simulation.simulator import Setup
from parsicache.advice.plan import CAUSES, CODE, Plan
from parsicache.advice.playing import play
from policies.capacity import Capacity

SAMPLE = 200_000
"""Cacheable requests."""
LEAST_SAMPLED_KEYS = 5000
"""With fewer, a sample would say little, and the whole log is quick to play."""


@dataclass(frozen=True)
class Outcome:
    setup: Setup | None
    requests: int
    misses: dict[str, int]
    """By cause, largest first."""
    byte_hit_ratio: float | None
    evictions: int
    queries: int
    examples: dict[str, int]
    """For each cause, the URL that has it most often."""

    @property
    def capacity(self) -> Capacity:
        assert self.setup is not None
        return self.setup.capacity

    @property
    def missed(self) -> int:
        return min(self.requests, sum(self.misses.values()))

    @property
    def hit_ratio(self) -> float:
        return (self.requests - self.missed) / self.requests


class Model:
    def __init__(self, log: Log, plan: Plan, unstored: NDArray[np.uint8]) -> None:
        self.log, self.plan, self.unstored = log, plan, unstored
        self.requests = int((log.kinds == GET).sum())
        self.cacheable = int((~plan.is_change).sum())
        sizes = plan.distinct_sizes()
        self.distinct, self.footprint = len(sizes), int(sizes.sum())
        wanted = max(SAMPLE / max(1, self.cacheable), LEAST_SAMPLED_KEYS / max(1, self.distinct))
        self.share = min(1.0, wanted)
        """Of the URLs that are in the sample."""
        self.causes = unstored.copy()
        """For each row of the log, why a cache of no limit would miss it."""
        self.causes[plan.rows] = play(plan, None).causes
        self._sample = plan
        if self.share < 1:
            self._sample = plan.only(plan.urls >> np.uint64(40) < self.share * 2**24)

    @cached_property
    def unlimited(self) -> Outcome:
        return self.outcome(None)

    def outcome(self, setup: Setup | None) -> Outcome:
        """With no `setup`, nothing is ever evicted."""
        log, rows, causes = self.log, self._sample.rows, self._certain_causes(setup)
        before = after = causes[rows]
        evictions = queries = 0
        if setup is not None and not self._fits(setup.capacity):
            played = play(self._sample, replace(setup, capacity=setup.capacity.scaled(self.share)))
            after, evictions, queries = played.causes, played.evictions, played.queries

        def totals(weights: NDArray[np.int64]) -> NDArray[np.float64]:
            whole = np.bincount(causes, weights, len(CAUSES))
            added, gone = (np.bincount(c, weights[rows], len(CAUSES)) for c in (after, before))
            return np.maximum(0, whole + (added - gone) / self.share)

        is_get = (log.kinds == GET).astype(np.int64)
        counts, all_bytes = totals(is_get).round(), int((log.sent * is_get).sum())
        missed_bytes = float(totals(log.sent * is_get)[1:].sum())
        order = [code for code in np.argsort(-counts, kind="stable") if code and counts[code]]
        causes[rows] = after
        return Outcome(
            setup,
            self.requests,
            {CAUSES[code]: int(counts[code]) for code in order},
            max(0, 1 - missed_bytes / all_bytes) if log.has_sizes and all_bytes else None,
            evictions,
            round(queries / self.share),
            {CAUSES[code]: _commonest(log.url_codes[causes == code]) for code in order},
        )

    def _certain_causes(self, setup: Setup | None) -> NDArray[np.uint8]:
        """An object larger than the cache is never a hit, whether or not the sample has it."""
        causes, plan = self.causes.copy(), self.plan
        if setup is not None and setup.capacity.in_bytes:
            rows = plan.rows[(plan.sizes > setup.capacity.amount) & ~plan.is_change]
            causes[rows[causes[rows] == 0]] = CODE["declined"]
        return causes

    def _fits(self, capacity: Capacity) -> bool:
        needed = self.footprint + self.distinct if capacity.in_bytes else self.distinct
        return needed <= capacity.amount


def _commonest(codes: NDArray[np.uint32]) -> int:
    return int(np.bincount(codes, minlength=1).argmax())
