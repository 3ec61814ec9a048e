"""Members with exact ranks, with the lowest at hand."""

from collections.abc import Iterable
from heapq import heappop, heappush
from typing import Generic, TypeVar

import msgspec

_MOVES_A_PUT = 3


class Ranked(msgspec.Struct, order=True, gc=False):
    """What a pool holds. The pool sets the first two fields, by which its members compare."""

    rank: float
    serial: int
    size: int
    """Above 0, until it has been removed."""


R = TypeVar("R", bound=Ranked)


class Pool(Generic[R]):
    """A heap with lazy deletion.

    When removed members outnumber the others, the heap is retired, and each `put` moves a few
    members from its end to a new one. Taking from the end leaves a heap a heap.
    """

    def __init__(self) -> None:
        self._heap: list[R] = []
        self._retired: list[R] = []
        self._puts = self._removed = 0

    def put(self, member: R, rank: float) -> None:
        """`member` is new, or has been popped."""
        self._puts += 1
        member.rank, member.serial = rank, self._puts
        heappush(self._heap, member)
        if self._retired:
            for moved in self._retired[-_MOVES_A_PUT:]:
                if moved.size:
                    heappush(self._heap, moved)
                else:
                    self._removed -= 1
            del self._retired[-_MOVES_A_PUT:]
        elif 2 * self._removed > len(self._heap) + 256:
            self._heap, self._retired = [], self._heap

    def remove(self, member: R) -> None:
        member.size = 0
        self._removed += 1

    def pop(self) -> R:
        """Take out the lowest member; of equal ranks, the one put first. There must be one."""
        heap, retired = self._heap, self._retired
        while True:
            member = heappop(retired if retired and (not heap or retired[0] < heap[0]) else heap)
            if member.size:
                return member
            self._removed -= 1

    def put_back(self, popped: Iterable[R]) -> None:
        """Undo the `pop`s that gave these members."""
        for member in popped:
            heappush(self._heap, member)
