"""The accesses that a proxy has yet to send to its oracle. The queue is bounded."""

from collections.abc import Callable
from random import Random

from oracle_service import wire
from policies.keys import Key

SATURATED_RATE = 10_000
"""Accesses a second beyond which the oracle would take much of the proxy's processor."""
SHED_FROM, SHED_TO = 1000, 256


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
        self._last_taken = 0.0
        self._rng = Random()

    @property
    def accesses(self) -> int:
        return self.elapsed + len(self.keys)

    def take(self, now: float) -> wire.Batch:
        """Empty the queue into a batch."""
        keys, sizes = self.keys, self.sizes
        since, self._last_taken = now - self._last_taken, now
        if len(keys) > max(SHED_FROM, SATURATED_RATE * since) and self.crowded():
            self._shed()
        self.trim()
        batch = wire.Batch(self.elapsed, wire.pack(keys), wire.pack(sizes), crowded=self.crowded())
        self.elapsed += len(keys)
        keys.clear()
        sizes.clear()
        return batch

    def trim(self) -> None:
        """Drop the oldest accesses, if there are more than a batch may hold."""
        excess = len(self.keys) - wire.MAX_BATCH
        if excess > 0:
            del self.keys[:excess], self.sizes[:excess]
            self._count_dropped(excess)

    def _shed(self) -> None:
        """Keep a uniform sample, in order: every key then keeps its share of the traffic."""
        keys, sizes = self.keys, self.sizes
        kept = sorted(self._rng.sample(range(len(keys)), min(SHED_TO, len(keys))))
        self._count_dropped(len(keys) - len(kept))
        keys[:], sizes[:] = [keys[place] for place in kept], [sizes[place] for place in kept]

    def _count_dropped(self, count: int) -> None:
        self.elapsed += count
        self.dropped += count
