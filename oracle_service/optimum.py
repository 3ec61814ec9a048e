"""Belady's miss count for the requests so far, with no knowledge of the future.

A key seen at j and again at t is a hit for the optimum if it can be held over the instants between
them, beside the object requested at each. That is interval scheduling on k - 1 tracks. Intervals
arrive ordered by their end, so the greedy rule is optimal: take the track that fell free last
among those free since j. A request costs O(log k).

With a capacity in bytes the tracks are divisible. For unequal sizes, where the true optimum is
NP-hard, the result is a baseline that a policy can beat, and `exact` turns false.
"""

from array import array
from collections import OrderedDict

from sortedcontainers import SortedList

from policies.bound import LiveBound
from policies.keys import Key


class LiveOptimum:
    """Remembers at most `window` keys. Past that it may overcount, and `exact` turns false."""

    def __init__(self, capacity: int, window: int) -> None:
        self.exact = True
        self._gap = 0
        """For the latest access: the requests since its key's last, or 0 if it cannot be a hit."""
        self._capacity = capacity
        self._window = window
        self._now = 0
        self._first_weight = 0
        self._withheld = capacity
        """The room that is no track. While sizes are equal, it holds the object requested."""
        self._last_seen: OrderedDict[Key, int] = OrderedDict()
        self._room: dict[int, int] = {}  # By the last instant for which it is taken.
        self._ends: SortedList[int] = SortedList()

    def play(self, keys: "array[int]", weights: "array[int]", bound: LiveBound) -> int:
        """Returns the optimum's misses on these accesses, which `bound` is told of too."""
        misses = 0
        for key, weight in zip(keys, weights, strict=True):
            misses += not self._access(key, weight or 1)
            bound.access(weight or 1, self._gap)
        return misses

    def _access(self, key: Key, weight: int) -> bool:
        """Whether the optimum has a hit."""
        self._gap = 0
        if weight > self._capacity:
            self.exact = False
            return False
        if weight != self._first_weight:
            self._note_weight(weight)
        self._now = now = self._now + 1
        last_seen = self._last_seen
        previous = last_seen.get(key)
        last_seen[key] = now
        if previous is None:
            self._forget()
            return False
        last_seen.move_to_end(key)
        self._gap = now - previous
        return previous == now - 1 or self._hold(previous, now - 1, weight)

    def _note_weight(self, weight: int) -> None:
        if self._first_weight:
            self.exact = False
            self._add_room(self._withheld)
        else:
            self._first_weight = weight
            self._add_room((self._capacity // weight - 1) * weight)

    def _add_room(self, room: int) -> None:
        if room:
            if 0 not in self._room:
                self._ends.add(0)
            self._room[0] = self._room.get(0, 0) + room
            self._withheld -= room

    def _hold(self, since: int, until: int, weight: int) -> bool:
        ends, room = self._ends, self._room
        needed = weight
        while needed:
            end = next(ends.irange(maximum=since, reverse=True), None)
            if end is None:
                break
            if room[end] > needed:
                room[end] -= needed
                needed = 0
            else:
                needed -= room.pop(end)
                ends.remove(end)
        if needed < weight:
            room[until] = weight - needed
            ends.add(until)
            if len(ends) > self._window:
                earliest = room.pop(ends.pop(0))
                room[ends[0]] += earliest
                self.exact = False
        return not needed

    def _forget(self) -> None:
        if len(self._last_seen) > self._window:
            _, seen = self._last_seen.popitem(False)
            # Nothing is lost if no track has been free since then: the key could only miss.
            if self._ends and self._ends[0] <= seen:
                self.exact = False
