"""What a run may have beside its trace and its setup: a history, a warm-up, and expiry."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from loadgen.traces.times import SECOND
from loadgen.traces.trace import Trace
from policies.errors import InputError

RECORDED: Literal["trace"] = "trace"
Ttl = float | Literal["trace"]
"""Seconds, or the lifetimes that the trace records."""
Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Conditions:
    history: Trace | None = None
    """What the predictor has seen before the first request."""
    warm_up: int = 0
    """The first so many requests are not counted."""
    ttl: Ttl | None = None

    @classmethod
    def of(
        cls, trace: Trace, history: Trace | None, warm_up: int = 0, ttl: Ttl | None = None
    ) -> "Conditions":
        """Raises InputError unless they suit `trace`."""
        if not 0 <= warm_up < len(trace):
            raise InputError(
                f"--warm-up must be from 0 to below the {len(trace):,} requests of {trace.name}"
            )
        if ttl is not None and trace.times is None:
            advice = ", or name them with --time-column" * (trace.format in ("csv", "log"))
            raise InputError(f"--ttl needs times, and {trace.name} has none; leave it out{advice}")
        if ttl == RECORDED and trace.lifetimes is None:
            raise InputError(f"{trace.name} records no lifetimes; give --ttl a duration such as 5m")
        return cls(history and history.keyed_like(trace), warm_up, ttl)

    @property
    def change_counts(self) -> bool:
        return bool(self.warm_up) or self.ttl is not None

    def remark_on(self, trace: Trace) -> str:
        """What the user should know of the lifetimes that `trace` records, if it does."""
        if trace.lifetimes is None:
            return ""
        if self.ttl != RECORDED:
            return "the lifetimes that it records are not used; see simulate's --ttl trace"
        lasting = int(np.isinf(trace.lifetimes).sum())
        return f"{lasting:,} of its requests are for keys that never expire" * bool(lasting)

    def expired(self, trace: Trace, absent: Flags) -> Flags:
        """Find the requests that meet an expired entry, given those that meet none.

        To a policy such a request is a hit, so expiry changes nothing that it does.
        """
        if self.ttl is None:
            return np.zeros(len(trace), np.bool_)
        return _expired(trace, absent, self._lifetimes(trace))

    def unavoidable_misses(self, trace: Trace) -> Flags:
        """The counted misses of a cache that holds every key, for the key's longest lifetime.

        Such a cache fetches at every request of the warm-up, where that is free.
        """
        absent = np.zeros(len(trace), np.bool_)
        absent[np.unique(trace.codes, return_index=True)[1]] = absent[: self.warm_up] = True
        longest = np.zeros(len(trace.names))
        np.maximum.at(longest, trace.codes, self._lifetimes(trace))
        return (absent | _expired(trace, absent, longest[trace.codes]))[self.warm_up :]

    def _lifetimes(self, trace: Trace) -> NDArray[np.float64]:
        if self.ttl == RECORDED and trace.lifetimes is not None:
            return trace.lifetimes
        return np.full(len(trace), self.ttl)


PLAIN = Conditions()


def _expired(trace: Trace, absent: Flags, lifetimes: NDArray[np.float64]) -> Flags:
    assert trace.times is not None
    clock = np.maximum.accumulate(trace.times)  # It never goes back, though a log's lines may.
    clock = (clock - clock[0]).astype(np.float64)
    ends = clock + np.rint(lifetimes * SECOND)
    fresh_until, expired = [0.0] * len(trace.names), np.zeros(len(trace), np.bool_)
    requests = zip(trace.codes.data, absent.data, clock.data, ends.data, strict=True)
    for place, (code, is_absent, now, end) in enumerate(requests):
        if is_absent:
            fresh_until[code] = end
        elif now >= fresh_until[code]:
            fresh_until[code], expired[place] = end, True
    return expired
