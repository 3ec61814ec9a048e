"""What the cache needs of a store. No method raises or waits for long, whatever the store does."""

from collections.abc import Callable
from typing import Protocol

from proxy.stores.entry import Entry

Purged = bytes | Callable[[bytes], bool]
"""One URL, or a test for many."""


class Owner(Protocol):
    """The index, which alone knows which entries exist."""

    def holds(self, key: int, stamp: int) -> bool: ...

    def adopt(self, entry: Entry) -> None:
        """Take an entry that an earlier run left in the store."""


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

    def put(self, entry: Entry, body: bytes) -> None:
        """Takes effect at once, though it may reach a remote store later or never."""

    def delete(self, entry: Entry, purging: bool) -> None:
        """Likewise. What is purged must not come back in a later run."""

    def seal(self) -> None:
        """Store no more: a successor may already have taken stock of what is there."""

    def purged(self, urls: Purged) -> None:
        """These were purged, so entries not yet adopted must go too."""

    async def settle(self) -> bool:
        """Wait for the writes so far. False if they could not be confirmed."""
