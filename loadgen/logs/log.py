"""A log's requests, of every method, with all that it says of how they could be cached."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

GET, CHANGE = 0, 1
"""The kinds of request. A change is one that succeeded and so invalidates its URL."""
NO_ANSWER = 999
NO_RANGE = -1


class Url(NamedTuple):
    scheme: str
    host: str
    """Both may be empty."""
    target: str


class Facts(NamedTuple):
    """What few logs have. Many requests share one of these, so it holds no dates and no secrets."""

    request: tuple[tuple[str, str], ...] = ()
    """Fields. `cookie` has only the cookies' names."""
    response: tuple[tuple[str, str], ...] | None = None
    """None if they were not logged. `expires` and `last-modified` are seconds after `Date`."""
    result: str = ""
    """This and the rest are from parsicache's own log."""
    reason: str = ""
    variant: str = ""
    lifetime: float | None = None
    lacks_cache_control: bool = False
    """Other fields of the response were logged, but not that one."""


NO_FACTS = Facts()


@dataclass(frozen=True, eq=False)
class Log:
    urls: list[Url]
    facts: list[Facts]
    has_sizes: bool
    # One element for each request:
    kinds: NDArray[np.uint8]
    url_codes: NDArray[np.uint32]
    fact_codes: NDArray[np.uint32]
    statuses: NDArray[np.uint16]
    """0 where the log has none, and `NO_ANSWER` where the request got none."""
    sizes: NDArray[np.int64]
    sent: NDArray[np.int64]
    times: NDArray[np.int64] | None
    ranges: NDArray[np.int64] | None = None
    """The two numbers of a 206's `Range`, with `NO_RANGE` for each that is left out or unknown."""
    types: dict[int, str] = field(default_factory=dict)
    """The media types that were logged, by the URL's code."""

    def rows(self, chosen: NDArray[np.intp] | slice) -> "Log":
        return replace(
            self,
            kinds=self.kinds[chosen],
            url_codes=self.url_codes[chosen],
            fact_codes=self.fact_codes[chosen],
            statuses=self.statuses[chosen],
            sizes=self.sizes[chosen],
            sent=self.sent[chosen],
            times=None if self.times is None else self.times[chosen],
            ranges=None if self.ranges is None else self.ranges[chosen],
        )

    def up_to_get(self, count: int) -> "Log":
        return self.rows(slice(int(np.flatnonzero(self.kinds == GET)[count - 1]) + 1))
