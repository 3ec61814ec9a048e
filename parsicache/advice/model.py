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
_LESS_THAN_NEW_BYTES = [CODE[cause] for cause in ("", "stale", "variant", "evicted", "declined")]
"""A piece with bytes that nobody had asked for is a first sight, and not one of these."""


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
    def waits(self) -> int:
        """The misses for which a visitor waits on the origin."""
        return self.missed - self.misses.get("stale", 0)

    @property
    def expiry_share(self) -> float:
        """The share of the misses that come of a lifetime's end."""
        expired = self.misses.get("expired", 0) + self.misses.get("stale", 0)
        return min(1.0, expired / max(1, self.missed))

    @property
    def hit_ratio(self) -> float:
        return (self.requests - self.missed) / self.requests


class Model:
    def __init__(self, log: Log, plan: Plan, unstored: NDArray[np.uint8]) -> None:
        self.log, self.plan, self.unstored = log, plan, unstored
        self.requests = int((log.kinds == GET).sum())
        self.cacheable = int(((log.kinds == GET) & (unstored == 0)).sum())
        sizes = plan.distinct_sizes()
        self.distinct, self.footprint = len(sizes), int(sizes.sum())
        """Each piece of an object that is asked for in ranges counts as one."""
        wanted = max(SAMPLE / max(1, self.cacheable), LEAST_SAMPLED_KEYS / max(1, self.distinct))
        self.share = min(1.0, wanted)
        """Of the URLs that are in the sample."""
        self._played = play(plan, None).causes
        self.causes = self._by_request(self._played)
        """For each row of the log, why a cache of no limit would miss it."""
        self._is_sampled = plan.urls >> np.uint64(40) < self.share * 2**24
        self._sample = plan.only(self._is_sampled) if self.share < 1 else plan

    @property
    def objects(self) -> int:
        return len(np.unique(self.plan.objects[~self.plan.is_change]))

    @cached_property
    def unlimited(self) -> Outcome:
        return self.outcome(None)

    def outcome(self, setup: Setup | None) -> Outcome:
        """With no `setup`, nothing is ever evicted."""
        log, before = self.log, self._certain_causes(setup)
        after, evictions, queries = before.copy(), 0, 0
        if setup is not None and not self._fits(setup.capacity):
            played = play(self._sample, replace(setup, capacity=setup.capacity.scaled(self.share)))
            after[self._is_sampled] = played.causes
            evictions, queries = played.evictions, played.queries
        certain, sampled = self._totals(before), self._totals(after)
        *totals, missed_bytes = np.maximum(0, certain + (sampled - certain) / self.share)
        counts, all_bytes = np.round(totals), int(log.sent[log.kinds == GET].sum())
        order = [code for code in np.argsort(-counts, kind="stable") if code and counts[code]]
        causes = self._by_request(after)
        return Outcome(
            setup,
            self.requests,
            {CAUSES[code]: int(counts[code]) for code in order},
            max(0, 1 - float(missed_bytes) / all_bytes) if log.has_sizes and all_bytes else None,
            evictions,
            round(queries / self.share),
            {CAUSES[code]: _commonest(log.url_codes[causes == code]) for code in order},
        )

    def _totals(self, causes: NDArray[np.uint8]) -> NDArray[np.float64]:
        """The GETs by cause, and then the bytes missed, if the plan's rows have these causes."""
        log, plan = self.log, self.plan
        counts = np.bincount(self._by_request(causes), log.kinds == GET, len(CAUSES))
        missed = (plan.sent * np.where(causes > 0, 1, plan.unseen)).sum()
        return np.append(counts, missed + log.sent[self.unstored > 0].sum())

    def _by_request(self, causes: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """The causes of the log's rows, from the plan's. A range hits only if all its bytes do."""
        is_new = (self.plan.unseen > 0) & np.isin(causes, _LESS_THAN_NEW_BYTES)
        found = self.unstored.copy()
        np.maximum.at(found, self.plan.rows, np.where(is_new, CODE["first-sight"], causes))
        return found

    def _certain_causes(self, setup: Setup | None) -> NDArray[np.uint8]:
        """An object larger than the cache is never a hit, whether or not the sample has it."""
        causes, plan = self._played.copy(), self.plan
        if setup is not None and setup.capacity.in_bytes:
            is_too_large = (plan.sizes > setup.capacity.amount) & ~plan.is_change
            causes[is_too_large & (causes == 0)] = CODE["declined"]
        return causes

    def _fits(self, capacity: Capacity) -> bool:
        needed = self.footprint + self.distinct if capacity.in_bytes else self.distinct
        return needed <= capacity.amount


def _commonest(codes: NDArray[np.uint32]) -> int:
    return int(np.bincount(codes, minlength=1).argmax())
