"""The clock by which entries age."""

import time
from collections.abc import Callable

LEAST_STEP = 1.0
"""A smaller difference from the system's clock is noise, and `Date` has whole seconds anyway."""


class Clock:
    """The system's time, except that it goes on when the system's clock is set back."""

    def __init__(
        self, wall: Callable[[], float] = time.time, steady: Callable[[], float] = time.monotonic
    ) -> None:
        self.wall, self._steady = wall, steady
        self._offset = wall() - steady()

    def now(self) -> float:
        wall, steady = self.wall(), self._steady()
        if wall - steady >= self._offset:
            self._offset = wall - steady
            return wall
        return steady + self._offset

    def lead(self) -> float:
        """How far `now` is ahead of the system's clock, and so of the origin's."""
        lead = self._offset - (self.wall() - self._steady())
        return lead if lead >= LEAST_STEP else 0.0
