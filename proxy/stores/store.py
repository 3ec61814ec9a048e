"""What the cache needs of a store. No method waits for long, whatever the store does.

A small body is put and got whole. A large one is streamed: a `Writer` takes it, `put` commits it,
and `open` reads any range of it. Only those two raise, and only BodyLost.
"""

import math
from collections.abc import Callable, Iterable
from typing import Protocol

from proxy.rules.reasons import Reason
from proxy.stores.entry import Entry
from proxy.stores.large import LargeBody, Writer
from proxy.stores.purged import PurgedNames


class Owner(Protocol):
    """The catalog, which alone decides which entries exist. A store reports to it."""

    def holds(self, key: int, stamp: int) -> bool: ...

    def has_key(self, key: int) -> bool: ...

    def adopt(self, entry: Entry) -> None:
        """Offer an entry that an earlier run left in the store."""

    def purged_so_far(self) -> PurgedNames:
        """What must not be adopted, since it was purged in this run."""

    def stock_taken(self) -> None:
        """Every such entry has been offered."""

    def lost(self, entry: Entry) -> None:
        """The store does not have this body after all."""

    def evict(self, size: int) -> int:
        """The store lacks this many bytes. Returns the charges of the entries that were evicted."""

    async def keep_only(self, is_stored: Callable[[Entry], bool]) -> None:
        """The store has lost the body of every entry that fails this test."""


class Holders(dict[int, Entry]):
    """The entry that has each large body. After a 304, the new entry takes it over from the old."""

    def take(self, entry: Entry) -> None:
        if entry.body_id:
            self[entry.body_id] = entry

    def let_go(self, entry: Entry) -> bool:
        """True if that leaves a large body with no entry."""
        holder = self.get(entry.body_id)
        if holder is None or holder.stamp != entry.stamp:
            return False
        del self[entry.body_id]
        return True

    def offer(self, owner: Owner, entry: Entry) -> bool:
        """Whether `owner` adopts `entry`. A crash can leave two entries that name one body."""
        rival = self.get(entry.body_id)
        self.take(entry)
        owner.adopt(entry)
        if owner.holds(entry.key, entry.stamp):
            return True
        self.let_go(entry)
        if rival is not None and owner.holds(rival.key, rival.stamp):
            self.take(rival)
        return False


class Store(Protocol):
    """The methods that have a body here are those that a simple store need not have."""

    taking_stock: bool
    """It may have entries of an earlier run that it has not offered yet."""
    holders: Holders
    keeps_to_capacity: bool = False
    """A large body's victims must leave as it arrives, and not only once it is whole."""

    @property
    def takes_large_bodies(self) -> bool:
        return True

    @property
    def errors(self) -> int: ...

    @property
    def available(self) -> bool:
        """It can be read."""

    async def start(self, owner: Owner) -> None:
        """Raises InputError if the store must not be used."""

    async def close(self) -> None:
        return

    async def get(self, entry: Entry) -> bytes | None:
        """A small body; None if it cannot be read now. If it has vanished, the owner is told."""

    def open(self, entry: Entry) -> LargeBody:
        """Likewise for a large body. Nothing is read yet."""

    def writer(self, entry: Entry) -> Writer:
        """For the body of `entry`, whose size may not be known yet."""

    def put(self, entry: Entry, body: bytes) -> None:
        """Only without a `refusal`. It takes effect at once, and may be written later.

        If `entry` names a large body, that is in the store already, and `body` is empty.
        """

    def delete(self, entry: Entry, purging: bool) -> None:
        """Likewise. What is purged must not come back in a later run."""

    def refusal(self, size: int) -> Reason | None:
        """Why an entry cannot be put now, with `size` bytes of body to hold until it is written."""
        return None

    def could_hold(self, size: int) -> bool:
        """False if a large body would not fit even once every entry had gone."""
        return True

    def claim_sources(self, routes: Iterable[tuple[bytes, list[int]]]) -> None:
        """Each route's partition and sources. It is called before `start`, and at each reload."""
        return

    def surcharge(self, entry: Entry) -> int:
        """What `entry` is to be charged beyond its size."""
        return entry.surcharge

    def kept_until(self, entry: Entry) -> float:
        """When the store drops this body by itself."""
        return math.inf

    def amend(self, entry: Entry) -> None:
        """`entry` has been purged softly. A later run must find it so, or not at all."""
        return

    def seal(self) -> None:
        """Store no more: a successor may already have taken stock of what is there."""
        return

    def purge_began(self) -> None:
        """It may cover entries that have not been adopted yet, and that must never be."""
        return

    async def recall(self, keys: Iterable[int]) -> None:
        """While it takes stock: offer these entries now, if they can be found by their keys."""
        return

    has_writes_to_await: bool = False
    """Whether `written` does anything."""

    async def written(self) -> None:
        """Wait briefly for what was put, where that makes it outlive this process."""
        return

    async def settle(self) -> bool:
        """Wait for all changes so far. False if they could not be confirmed."""
        return True
