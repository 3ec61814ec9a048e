"""The accesses that a proxy has yet to send to its oracle. The queue is bounded."""

from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from random import Random
from string import punctuation
from typing import Any
from urllib.parse import quote_from_bytes

from oracle_service import wire
from policies.keys import Key

SATURATED_RATE = 10_000
"""Accesses a second beyond which the oracle would take much of the proxy's processor."""
SHED_FROM, SHED_TO = 1000, 256
MAX_NAME_BYTES = 4 * 2**20


class Feed:
    def __init__(self) -> None:
        self.keys: list[Key] = []
        self.sizes: list[int] = []
        """The proxy appends to both lists."""
        self.elapsed = 0
        """The accesses before those in the lists, dropped ones included."""
        self.dropped = 0
        self.crowded: Callable[[], bool] = lambda: False
        """Only then is the feed shed, so a sequential replay stays exact at any speed."""
        self.counts: Callable[[], wire.Counts] = wire.Counts
        self.comparison = 0
        self.time_of: Callable[[int], float | None] | None = None
        """Set if accesses are described. It gives the time of the access with that number."""
        self._names: list[str] = []
        self._times: list[float | None] = []
        self._last_taken = 0.0
        self._rng = Random()

    @property
    def accesses(self) -> int:
        return self.elapsed + len(self.keys)

    def describe(self, target: bytes) -> None:
        """Give the latest access its name and its time."""
        assert self.time_of is not None
        self._names.append(quote_from_bytes(target, punctuation))
        self._times.append(self.time_of(self.accesses))

    def take(self, now: float) -> wire.Batch:
        """Empty the queue into a batch."""
        keys, sizes = self.keys, self.sizes
        since, self._last_taken = now - self._last_taken, now
        if len(keys) > max(SHED_FROM, SATURATED_RATE * since) and self.crowded():
            self._shed()
        self.trim()
        batch = wire.Batch(self.elapsed, wire.pack(keys), wire.pack(sizes), crowded=self.crowded())
        batch.counts, batch.comparison = self.counts(), self.comparison
        self.elapsed += len(keys)
        if self.time_of is not None:
            batch.names, batch.times, self._names, self._times = self._names, self._times, [], []
            batch.time = self.time_of(self.elapsed + 1)
        keys.clear()
        sizes.clear()
        return batch

    def trim(self) -> None:
        """Drop the oldest accesses, if there are more than a batch may hold."""
        excess = len(self.keys) - wire.MAX_BATCH
        if self._names and sum(map(len, self._names)) > MAX_NAME_BYTES:
            from_the_newest = list(accumulate(map(len, reversed(self._names))))
            excess = max(excess, len(self.keys) - bisect(from_the_newest, MAX_NAME_BYTES))
        if excess > 0:
            for column in self._columns():
                del column[:excess]
            self._count_dropped(excess)

    def _shed(self) -> None:
        """Keep a uniform sample, in order: every key then keeps its share of the traffic."""
        count = len(self.keys)
        kept = sorted(self._rng.sample(range(count), min(SHED_TO, count)))
        self._count_dropped(count - len(kept))
        for column in self._columns():
            column[:] = [column[place] for place in kept]

    def _columns(self) -> list[list[Any]]:
        """The lists that have an item for each access."""
        if self._names:
            return [self.keys, self.sizes, self._names, self._times]
        return [self.keys, self.sizes]

    def _count_dropped(self, count: int) -> None:
        self.elapsed += count
        self.dropped += count
