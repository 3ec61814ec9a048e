"""A priority queue for ranks that need not be exact, in which most operations are a list's."""

from bisect import insort
from collections.abc import Iterator
from operator import attrgetter
from typing import Generic, TypeVar

import msgspec

MAX_BUCKET = 512
CLEAN_EVERY, CLEANING_PACE = 256, 8
"""While outdated places are being given up: after so many puts, so many are looked at for each."""
MAX_SKIPPED = 64
"""Buckets of nothing but outdated places that one call goes through."""


class Member(msgspec.Struct, eq=False, gc=False):
    """What a queue holds. It is in at most one queue."""

    place: int
    """Set it to 0 to take the member out."""


M = TypeVar("M", bound=Member)


class _Bucket(list[M]):
    __slots__ = ("number", "rank")
    number: int
    rank: int


_RANK = attrgetter("rank")


class BucketQueue(Generic[M]):
    """Lowest rank first, and within a rank first come, first served.

    It is quick if many members share a rank, so round the ranks. A member that moves or leaves
    keeps its old place, outdated, until that is met or cleaned. No call looks at all members.
    """

    def __init__(self) -> None:
        self._buckets: list[_Bucket[M]] = []
        self._open: dict[int, _Bucket[M]] = {}
        """By rank, the bucket that takes newcomers."""
        self._made = self._kept = 0
        self._to_clean = -1
        """The next bucket of a round of cleaning, which goes from the last to the first."""
        self._until_cleaning = CLEAN_EVERY

    def put(self, member: M, rank: int) -> None:
        bucket = self._open.get(rank)
        if bucket is None or len(bucket) >= MAX_BUCKET:
            self._made += 1
            bucket = self._open[rank] = _Bucket()
            bucket.rank, bucket.number = rank, self._made
            insort(self._buckets, bucket, key=_RANK)
        if member.place != bucket.number:
            member.place = bucket.number
            bucket.append(member)
            self._until_cleaning -= 1
            if not self._until_cleaning:
                self._clean()

    def take(self, count: int) -> list[M]:
        """Remove the first `count`, or fewer if it meets very many outdated places."""
        taken: list[M] = []
        buckets, skipped = self._buckets, 0
        while buckets and count and skipped < MAX_SKIPPED:
            bucket, passed, wanted = buckets[0], 0, count
            number = bucket.number
            for member in bucket:
                passed += 1
                if member.place == number:
                    member.place = 0
                    taken.append(member)
                    if not (count := count - 1):
                        break
            del bucket[:passed]
            if not bucket:
                self._drop(0)
                skipped += count == wanted
        return taken

    def first(self) -> M | None:
        """It stays in the queue. None if there is none, or as for `take`."""
        buckets = self._buckets
        for _ in range(MAX_SKIPPED):
            if not buckets:
                break
            if (member := self._first_of(buckets[0])) is not None:
                return member
            self._drop(0)
        return None

    def clear(self) -> None:
        self._buckets, self._open = [], {}

    def in_order(self) -> Iterator[tuple[int, M]]:
        """Each member with its rank. It may name one twice, and may stop as `take` does."""
        buckets, index, skipped = self._buckets, 0, 0
        while index < len(buckets) and skipped < MAX_SKIPPED:
            if self._first_of(bucket := buckets[index]) is not None:
                for member in bucket:
                    if member.place == bucket.number:
                        yield bucket.rank, member
                index += 1
            else:
                self._drop(index)
                skipped += 1

    @staticmethod
    def _first_of(bucket: _Bucket[M]) -> M | None:
        """It gives up the outdated places before that one."""
        number = bucket.number
        for outdated, member in enumerate(bucket):
            if member.place == number:
                del bucket[:outdated]
                return member
        return None

    def _drop(self, index: int) -> None:
        bucket = self._buckets.pop(index)
        if self._open.get(bucket.rank) is bucket:
            del self._open[bucket.rank]

    def _clean(self) -> None:
        """A round begins once the places have doubled since the last, and goes a step at a time."""
        self._until_cleaning, buckets, left = (
            CLEAN_EVERY,
            self._buckets,
            CLEANING_PACE * CLEAN_EVERY,
        )
        if self._to_clean < 0:
            self._until_cleaning += len(buckets)  # Counting them must stay cheap for each put.
            if sum(map(len, buckets)) < 2 * self._kept + MAX_BUCKET:
                return
            self._to_clean, self._kept, self._until_cleaning = len(buckets) - 1, 0, CLEAN_EVERY
        index = min(self._to_clean, len(buckets) - 1)
        while index >= 0 and left > 0:
            bucket = buckets[index]
            number, left = bucket.number, left - len(bucket)
            bucket[:] = dict.fromkeys([member for member in bucket if member.place == number])
            self._kept += len(bucket)
            if not bucket:
                self._drop(index)
            index -= 1
        self._to_clean = index
