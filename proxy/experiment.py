"""A run of the proxy that a replay has begun, so as to get the simulator's figures."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field

PATIENCE = 5.0
"""Seconds to wait for the oracle and the store, since a late answer would change the figures."""
MAX_TIMES = 2**24
_MICROSECONDS = 10**6


@dataclass(frozen=True)
class Experiment:
    times: Sequence[int] = field(default=(), repr=False)
    """The trace's, in microseconds since 1970, if it has any. They come by the admin port and
    never with a request, so no visitor can set them."""
    name: str = field(default_factory=lambda: secrets.token_hex(8))

    def time_of(self, access: int) -> float | None:
        """The seconds since 1970 of an access, counted from 1. Time runs on if the trace loops."""
        if not (times := self.times):
            return None
        laps, place = divmod(access - 1, len(times))
        period = abs(times[-1] - times[0]) * len(times) // max(1, len(times) - 1)
        return (times[place] + laps * period) / _MICROSECONDS
