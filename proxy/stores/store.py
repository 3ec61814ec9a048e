"""What the cache needs of a store. No method raises or waits for long, whatever the store does."""

from collections.abc import Callable
from typing import Protocol

from proxy.rules.reasons import Reason
from proxy.stores.entry import Entry


class Owner(Protocol):
    """The catalog, which alone decides which entries exist. A store reports to it."""

    def holds(self, key: int, stamp: int) -> bool: ...

    def adopt(self, entry: Entry) -> None:
        """Offer an entry that an earlier run left in the store."""

    def stock_taken(self) -> None:
        """Every such entry has been offered."""

    def lost(self, entry: Entry) -> None:
        """The store does not have this body after all."""

    async def keep_only(self, is_stored: Callable[[Entry], bool]) -> None:
        """The store has lost the body of every entry that fails this test."""


class Store(Protocol):
    errors: int
    local: bool
    """Its bodies are in this process, and never vanish."""
    peek: Callable[[int], bytes | None]
    """The body with this stamp, if it can be had without waiting."""

    @property
    def available(self) -> bool: ...

    async def start(self, owner: Owner) -> None: ...

    async def close(self) -> None: ...

    async def get(self, entry: Entry) -> bytes | None:
        """The body; None if it has vanished or cannot be read now."""

    def kept_until(self, entry: Entry) -> float:
        """When the store drops this body by itself; infinity if never."""

    def refusal(self, size: int) -> Reason | None:
        """Why a body of this size cannot be put now."""

    def put(self, entry: Entry, body: bytes) -> None:
        """Only without a `refusal`. It takes effect at once, and may reach a remote store later."""

    def delete(self, entry: Entry, purging: bool) -> None:
        """Likewise. What is purged must not come back in a later run."""

    def amend(self, entry: Entry) -> None:
        """`entry` has been purged softly. A later run must find it so, or not at all."""

    def seal(self) -> None:
        """Store no more: a successor may already have taken stock of what is there."""

    def purge_began(self) -> None:
        """It may cover entries that have not been adopted yet, and that must never be."""

    async def settle(self) -> bool:
        """Wait for the writes so far. False if they could not be confirmed."""
