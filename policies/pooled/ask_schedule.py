"""Which residents `pooled-query` asks about next: earliest deadline first.

Time is counted in misses, since only a miss can ask. A lap is the k / b misses in which every
resident could be asked about once.
"""

import math

from policies.keys import Key
from policies.tables.buckets import BucketQueue, Member

AFTER_REQUEST = 0.7
"""Laps after which a key that was requested is due. Until then it may well be requested again."""
LONGEST_AGE = 4
"""A key that is not requested is due whenever its age has about doubled, up to this many laps."""
STEP_BITS = 5
"""Deadlines are rounded down, to about one part in 2^5 of a lap."""
CLOCK_BITS = 10
"""In a large cache the clock moves in steps of one part in 2^10 of a lap. The keys that are
requested within a step then share one `int`."""


class Scheduled(Member, eq=False, gc=False):
    """One resident's place in the schedule."""

    key: Key
    size: int
    last_requested: int = 0
    awaited: bool = False
    """It was asked about and not requested since, so that the answer still applies."""


class AskSchedule:
    def __init__(self, budget: int) -> None:
        self.misses = self._exact_misses = 0
        self._budget = max(1, budget)
        self._count = self._used = 0
        self._deadlines = BucketQueue[Scheduled]()

    def count_miss(self) -> None:
        self._exact_misses += 1
        if self._exact_misses - self.misses > self._count // self._budget >> CLOCK_BITS:
            self.misses = self._exact_misses

    def take(self, count: int) -> list[Key]:
        """The keys that are due first. Each gets its next deadline."""
        chosen, put, now = self._deadlines.take(count), self._deadlines.put, self.misses
        lap, mean_size = self._count / self._budget, self._used / max(1, self._count)
        oldest, dropped = LONGEST_AGE * lap, (int(lap) >> STEP_BITS).bit_length()
        for scheduled in chosen:
            age, scheduled.awaited = now - scheduled.last_requested, True
            misses = (age if age < oldest else oldest) + lap
            if scheduled.size != mean_size:
                misses *= _haste(mean_size, scheduled.size)
            put(scheduled, now + int(misses) >> dropped << dropped)
        return [scheduled.key for scheduled in chosen]

    def inserted(self, scheduled: Scheduled, has_answer: bool) -> None:
        """A newcomer with no answer is due at once, so that it can be the next victim."""
        self._count += 1
        self._used += scheduled.size
        self.requested(scheduled, AFTER_REQUEST if has_answer else 0)

    def requested(self, scheduled: Scheduled, laps: float = AFTER_REQUEST) -> None:
        scheduled.last_requested, scheduled.awaited = self.misses, False
        lap = self._count / self._budget
        misses, dropped = laps * lap, (int(lap) >> STEP_BITS).bit_length()
        if scheduled.size * self._count != self._used:
            misses *= _haste(self._used / self._count, scheduled.size)
        self._deadlines.put(scheduled, self.misses + int(misses) >> dropped << dropped)

    def forget(self, scheduled: Scheduled) -> None:
        self._count -= 1
        self._used -= scheduled.size
        # It lingers in the queue for a while, and need not keep its numbers in memory.
        scheduled.place = scheduled.key = scheduled.size = scheduled.last_requested = 0


def _haste(mean_size: float, size: int) -> float:
    """A large object is due sooner than a small one, since more room is at stake."""
    return math.sqrt(mean_size / size)
