"""A cap on keys asked a second."""

import math


class QueryRate:
    """A token bucket that holds one second's keys. The time is an argument."""

    def __init__(self, keys_a_second: float | None) -> None:
        self._rate = keys_a_second
        self._tokens = 0.0
        self._updated = -math.inf

    def grant(self, wanted: int, now: float) -> int:
        """How many of `wanted` keys may be asked about now."""
        if self._rate is None:
            return wanted
        burst = max(1.0, self._rate)
        self._tokens = min(burst, self._tokens + (now - self._updated) * self._rate)
        self._updated = now
        # A call for a key or two is a poor use of the tokens: wait until a whole one is covered.
        granted = min(wanted, int(burst))
        if self._tokens < granted:
            return 0
        self._tokens -= granted
        return granted
