"""Ranked keys, with the highest at hand."""

from heapq import heappop, heappush

from policies.keys import Key

Item = tuple[float, int, Key]

_MOVES_A_PUT = 3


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

    def top(self) -> Key | None:
        """Of equal ranks, the one put first."""
        best = self._first(self._heap)
        if self._retired and (other := self._first(self._retired)) and (not best or other < best):
            best = other
        return best[2] if best else None

    def _first(self, heap: list[Item]) -> Item | None:
        while heap:
            if self.items.get(heap[0][2]) is heap[0]:
                return heap[0]
            heappop(heap)
        return None
