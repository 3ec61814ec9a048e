"""Making do with a disk that has less room than the capacity.

The store asks its owner for evictions ahead of each write, so that a margin of bytes and of inodes
stays free. Only a write or a refused response leads to evictions, and they are in proportion to it.
So an idle proxy keeps its entries, and so does a busy one whose deletions are slow to show.

`statvfs` does not foresee a quota, or another writer. A write that fails evicts one bounded step.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from proxy.stores.entry import Entry

log = logging.getLogger(__name__)

SHARE = 16
"""The margin and a step are each one part in so many, up to the limits below."""
MAX_MARGIN_BYTES, MAX_MARGIN_FILES = 32 * 2**20, 256
MAX_STEP = 8 * 2**20

Amounts = tuple[float, float]
"""Bytes and files."""


@dataclass(slots=True)
class _Supply:
    """Of bytes, or of files."""

    max_margin: int
    total: float = math.inf
    """What was free at the last measurement, and what we used then."""
    stored: int = 0
    """By entries, once the queued changes are made."""
    arriving: int = 0
    """By large bodies that have no entry yet."""

    @property
    def used(self) -> int:
        return self.stored + self.arriving

    @property
    def limit(self) -> float:
        return self.total - math.ceil(min(self.total / SHARE, self.max_margin))

    def to_evict(self, written: int, promised: int = 0) -> int:
        """Up to twice what is `written`, so that a margin that was lost comes back by degrees."""
        return int(max(0, min(self.used + promised - self.limit, 2 * written)))


class Space:
    def __init__(self, path: Path, evict: Callable[[int], int]) -> None:
        self._path, self._evict = path, evict
        self._bytes, self._files = _Supply(MAX_MARGIN_BYTES), _Supply(MAX_MARGIN_FILES)
        self._arriving: dict[int, int] = {}
        """The bytes that each large body has written, until it has an entry."""
        self._promised = 0
        """To chunks that are being written."""
        self._told = False

    # What is used.

    def used(self) -> Amounts:
        return self._bytes.used, self._files.used

    def measured(self, free: Amounts, used: Amounts) -> None:
        """`used` is as it was when the last change that `free` reflects was queued."""
        self._bytes.total, self._files.total = free[0] + used[0], free[1] + used[1]

    def found(self, entry: Entry) -> None:
        """An earlier run left it, so it takes nothing from what is free."""
        self._bytes.total += entry.charge
        self._files.total += _file_count(entry)
        self.added(entry)

    def added(self, entry: Entry) -> None:
        self._bytes.stored += entry.charge
        self._files.stored += _file_count(entry)
        if entry.body_id:
            self.body_ended(entry.body_id)

    def removed(self, entry: Entry) -> None:
        self._bytes.stored -= entry.charge
        self._files.stored -= _file_count(entry)

    def body_began(self, body_id: int) -> None:
        self._arriving[body_id] = 0
        self._files.arriving += 1

    def body_ended(self, body_id: int) -> None:
        if body_id in self._arriving:
            self._bytes.arriving -= self._arriving.pop(body_id)
            self._files.arriving -= 1

    def chunk_ended(self, body_id: int, size: int, written: bool) -> None:
        self._promised -= size
        if written and body_id in self._arriving:
            self._arriving[body_id] += size
            self._bytes.arriving += size

    # Making room.

    def could_hold(self, size: int, files: int) -> bool:
        """If every entry were evicted."""
        if size <= self._bytes.limit and files <= self._files.limit:
            return True
        self._tell()
        return False

    def make_room_for_entries(self, size: int, files: int) -> None:
        """They have been added, and are about to be written."""
        self._free(self._bytes.to_evict(size, self._promised), self._files.to_evict(files))

    def make_room_for_chunk(self, size: int, whole: int) -> bool:
        """False, with nothing evicted, if there is none. Otherwise `chunk_ended` must follow.

        `whole` is the size that the body is expected to reach.
        """
        lacking = self._bytes.to_evict(size, self._promised + size)
        if lacking and not self.could_hold(whole, 2):
            return False
        self._promised += size
        self._free(lacking, self._files.to_evict(1))
        return True

    def make_room_after_failure(self, size: int = 1, whole: int = 0) -> bool:
        """The disk has refused `size` bytes, so what we use is all that it has for us.

        False if nothing was evicted.
        """
        step = max(size, min(self._bytes.stored // SHARE, MAX_STEP))
        return whole <= self._bytes.used and self._free(step, 0)

    def _free(self, size: int, files: int) -> bool:
        if not (size or files):
            return False
        goal = self._files.stored - files
        evicted = bool(self._evict(size))
        while self._files.stored > goal and self._evict(1):
            evicted = True
        if evicted:
            self._tell()
        return evicted

    def _tell(self) -> None:
        if not self._told:
            self._told = True
            log.warning("the disk of %s is full, so it holds less than the capacity", self._path)


def _file_count(entry: Entry) -> int:
    return 2 if entry.body_id else 1
