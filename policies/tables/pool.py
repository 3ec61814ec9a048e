"""Ranked keys, with the highest at hand."""

from collections.abc import Iterable
from heapq import heappop, heappush

from policies.keys import Key

Item = tuple[float, int, Key]
"""The negated rank, a serial number that breaks ties, and the key."""

_MOVES_A_PUT = 3
_MAX_SKIPS = 1024


class Pool:
    """A max-heap with lazy deletion. No call does work in proportion to its size.

    When outdated items outnumber the others, the heap is retired, and each `put` moves a few items
    from its end to a new one. Taking from the end leaves a heap a heap.
    """

    def __init__(self) -> None:
        self.items: dict[Key, Item] = {}
        """Delete a key here to take it out."""
        self._heap: list[Item] = []
        self._retired: list[Item] = []
        self._puts = 0

    def put(self, key: Key, rank: float) -> None:
        self._puts += 1
        self.items[key] = item = (-rank, self._puts, key)
        heappush(self._heap, item)
        if self._retired:
            for moved in self._retired[-_MOVES_A_PUT:]:
                if self.items.get(moved[2]) is moved:
                    heappush(self._heap, moved)
            del self._retired[-_MOVES_A_PUT:]
        elif len(self._heap) > 4 * len(self.items) + 256:
            self._heap, self._retired = [], self._heap

    def pop(self) -> Item | None:
        """Remove the highest item; of equal ranks, the one put first.

        It gives None if there is none, or if it has met very many outdated items first.
        """
        heap, retired, items = self._heap, self._retired, self.items
        for _ in range(_MAX_SKIPS):
            if not (heap or retired):
                break
            item = heappop(retired if retired and (not heap or retired[0] < heap[0]) else heap)
            if items.get(item[2]) is item:
                del items[item[2]]
                return item
        return None

    def take(self, count: int) -> list[Key]:
        """Remove the `count` highest keys, or as many as `pop` finds."""
        taken: list[Key] = []
        while len(taken) < count and (item := self.pop()) is not None:
            taken.append(item[2])
        return taken

    def put_back(self, popped: Iterable[Item]) -> None:
        """Undo the `pop`s that gave these items."""
        for item in popped:
            self.items[item[2]] = item
            heappush(self._heap, item)
