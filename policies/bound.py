"""A number of misses that no policy can get below, whatever the sizes of the objects.

With unequal sizes the optimum is NP-hard, and Belady's rule can be beaten. This is PFOO-L (Berger,
Beckmann and Harchol-Balter, 2018). A hit needs its object held since the request before, which
costs its size × the requests in between. A cache has capacity × requests to spend, and can do no
better than to buy the cheapest hits first.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from policies.keys import Key, next_times

_BUCKETS_AN_OCTAVE = 16
_OCTAVES = 128


def lower_bounds(
    keys: Sequence[Key],
    sizes: NDArray[np.int64],
    capacity: int,
    times: Sequence[int],
    warm_up: int = 0,
) -> list[int]:
    """The bound on the first so many requests after the warm-up, for each of `times`.

    `sizes` has one for each request. Holding an object during the warm-up costs nothing.
    """
    following = next_times(keys)
    (places,) = ((following > warm_up) & (following <= len(keys)) & (sizes <= capacity)).nonzero()
    hit_times = following[places] - warm_up
    held = hit_times - np.maximum(places + 1 - warm_up, 1)
    costs = np.maximum(sizes[places], 1) * held.astype(np.float64)
    order = costs.argsort()
    costs, hit_times = costs[order], hit_times[order]
    return [
        time - int(costs[hit_times <= time].cumsum().searchsorted(float(capacity * time), "right"))
        for time in times
    ]


class LiveBound:
    """The same bound as the requests come, from a histogram of the costs. A request costs O(1)."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._requests = 0
        self._counts = [0] * (_BUCKETS_AN_OCTAVE * _OCTAVES)
        self._costs = [0] * len(self._counts)
        # The hits in the buckets before `_edge` are bought whole.
        self._edge = self._bought = self._spent = self._last_used = 0

    def access(self, size: int, gap: int) -> None:
        """`gap` is the requests since the key's last, or 0 if this one cannot be a hit."""
        self._requests += 1
        if not gap:
            return
        cost = size * gap
        bucket = int(math.log2(cost) * _BUCKETS_AN_OCTAVE)
        self._counts[bucket] += 1
        self._costs[bucket] += cost
        if bucket < self._edge:
            self._bought += 1
            self._spent += cost
        elif bucket > self._last_used:
            self._last_used = bucket

    def misses(self) -> int:
        budget, counts, costs = self._capacity * self._requests, self._counts, self._costs
        while self._spent > budget:
            self._edge -= 1
            self._bought -= counts[self._edge]
            self._spent -= costs[self._edge]
        while self._edge < self._last_used and self._spent + costs[self._edge] <= budget:
            self._bought += counts[self._edge]
            self._spent += costs[self._edge]
            self._edge += 1
        # The hits of the last bucket are priced at its lower edge, so that the bound stays one.
        price = 2 ** (self._edge / _BUCKETS_AN_OCTAVE)
        in_part = min(counts[self._edge], int((budget - self._spent) / price))
        return self._requests - self._bought - in_part
