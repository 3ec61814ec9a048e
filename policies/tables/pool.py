"""Members with exact ranks, with the lowest at hand."""

from collections.abc import Iterable
from heapq import heappop, heappush
from typing import Generic

from policies.tables.buckets import M

_MOVES_A_PUT = 3


class Pool(Generic[M]):
    """A heap with lazy deletion, whose items are a rank, a serial number and a member.

    When outdated items outnumber the others, the heap is retired, and each `put` moves a few items
    from its end to a new one. Taking from the end leaves a heap a heap.
    """

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, M]] = []
        self._retired: list[tuple[float, int, M]] = []
        self._puts = self._outdated = 0

    def put(self, member: M, rank: float) -> None:
        """`member` is not in the pool."""
        self._puts = member.place = self._puts + 1
        heappush(self._heap, (rank, member.place, member))
        if self._retired:
            for moved in self._retired[-_MOVES_A_PUT:]:
                if moved[2].place == moved[1]:
                    heappush(self._heap, moved)
                else:
                    self._outdated -= 1
            del self._retired[-_MOVES_A_PUT:]
        elif 2 * self._outdated > len(self._heap) + 256:
            self._heap, self._retired = [], self._heap

    def remove(self, member: M) -> None:
        member.place = 0
        self._outdated += 1

    def pop(self) -> tuple[float, int, M]:
        """Remove the lowest item; of equal ranks, the one put first. There must be one."""
        heap, retired = self._heap, self._retired
        while True:
            item = heappop(retired if retired and (not heap or retired[0] < heap[0]) else heap)
            if item[2].place == item[1]:
                return item
            self._outdated -= 1

    def put_back(self, popped: Iterable[tuple[float, int, M]]) -> None:
        """Undo the `pop`s that gave these items."""
        for item in popped:
            heappush(self._heap, item)
