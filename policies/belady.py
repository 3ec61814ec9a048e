"""Belady's furthest-in-future rule (1966)."""

import heapq

from policies.keys import Key, next_times
from policies.policy import Answers, Policy, PolicyContext


class Belady(Policy):
    """Evicts the key that returns last. Optimal for equal sizes; a baseline for unequal ones."""

    offline = True

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        assert context.future is not None
        self._future = context.future
        self._following = next_times(context.future).data
        self._now = 0
        # Each resident's rank is the time of its next request or, if it has none, the trace's
        # length plus the time of its last. Either way the rank names the key.
        self._ranks: dict[Key, int] = {}
        self._heap: list[int] = []  # Negated ranks, outdated ones among them.

    def miss(self, key: Key, size: int, answers: Answers) -> None:
        self._now += 1

    def insert(self, key: Key, size: int) -> None:
        self._now -= 1
        self.hit(key)

    def hit(self, key: Key) -> None:
        rank = self._following[self._now]
        if rank > len(self._future):
            rank += self._now
        self._now += 1
        self._ranks[key] = rank
        heapq.heappush(self._heap, -rank)
        if len(self._heap) > 2 * len(self._ranks) + 1024:
            self._heap = [-rank for rank in self._ranks.values()]
            heapq.heapify(self._heap)

    def remove(self, key: Key) -> None:
        del self._ranks[key]

    def evict(self, incoming: Key, answers: Answers) -> Key:
        while True:
            rank = -heapq.heappop(self._heap)
            key = self._future[(rank - 1) % len(self._future)]
            if self._ranks.get(key) == rank:
                del self._ranks[key]
                return key
