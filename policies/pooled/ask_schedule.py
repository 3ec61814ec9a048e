"""Which residents `pooled-query` asks about next: earliest deadline first.

Time is counted in misses, since only a miss can ask. A lap is the k / b misses in which every
resident could be asked about once.
"""

from collections.abc import Mapping

from policies.keys import Key
from policies.tables.pool import Pool

AFTER_REQUEST = 0.7
"""Laps after which a key that was requested is due. Until then it may well be requested again."""
LONGEST_AGE = 4
"""A key that is not requested is due whenever its age has about doubled, up to this many laps."""


class AskSchedule:
    def __init__(self, sizes: Mapping[Key, int], budget: int) -> None:
        """`sizes` is a live view of the residents."""
        self.misses = 0
        self.awaited: set[Key] = set()
        """Keys that were asked about and not requested since, so that the answer still applies."""
        self._sizes = sizes
        self._budget = max(1, budget)
        self._used = 0
        self._last_requested: dict[Key, int] = {}
        self._deadlines = Pool()  # Negated.

    def take(self, count: int) -> list[Key]:
        """The keys that are due first. Each gets its next deadline."""
        chosen = self._deadlines.take(count)
        lap = len(self._sizes) / self._budget
        for key in chosen:
            age = min(self.misses - self._last_requested[key], LONGEST_AGE * lap)
            self._postpone(key, age + lap)
        self.awaited.update(chosen)
        return chosen

    def inserted(self, key: Key, has_answer: bool) -> None:
        """A newcomer with no answer is due at once, so that it can be the next victim."""
        self._used += self._sizes[key]
        self._restart(key, AFTER_REQUEST if has_answer else 0)

    def hit(self, key: Key, had_answer: bool) -> None:
        if had_answer or self._last_requested[key] != self.misses:
            self._restart(key, AFTER_REQUEST)

    def forget(self, key: Key) -> None:
        """Call it while `key` is still among the residents."""
        self._used -= self._sizes[key]
        self.awaited.discard(key)
        del self._last_requested[key], self._deadlines.items[key]

    def _restart(self, key: Key, laps: float) -> None:
        self._last_requested[key] = self.misses
        self.awaited.discard(key)
        self._postpone(key, laps / self._budget * len(self._sizes))

    def _postpone(self, key: Key, misses: float) -> None:
        """A large object is due sooner than a small one, since more room is at stake."""
        smallness = self._used / (len(self._sizes) * self._sizes[key])
        self._deadlines.put(key, -self.misses - misses * smallness**0.5)
