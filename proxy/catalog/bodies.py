"""Reading the bodies of cached entries, from the memory tier or else from the store."""

from collections.abc import Callable
from operator import attrgetter

from proxy.backlog import Backlog
from proxy.catalog.table import EntryTable
from proxy.stores.entry import Entry
from proxy.stores.large import BodyLost, Cursor
from proxy.stores.memory import MemoryStore
from proxy.stores.store import Store
from proxy.stores.tier import MemoryTier


class Bodies:
    def __init__(self, table: EntryTable, store: Store, backlog: Backlog, tier_size: int) -> None:
        self._table, self._store, self._backlog = table, store, backlog
        size = 0 if isinstance(store, MemoryStore) else tier_size
        self.tier = MemoryTier(size)
        self.at_hand: Callable[[Entry], bytes | None] = (
            attrgetter("body") if isinstance(store, MemoryStore) else self.tier.peek
        )
        """Its body, if it can be had without waiting."""

    def goes_whole(self, entry: Entry) -> bool:
        """Whether a body that is at hand may be written at once, and not in small pieces.

        While memory is tight nothing large enters the tier, so its size bounds what it can add.
        """
        backlog = self._backlog
        return not (backlog.is_tight and entry.is_large) or 0 < self.tier.size <= backlog.size // 2

    async def whole(self, entry: Entry) -> bytes | None:
        """A small body. None if it has vanished, or cannot be read now."""
        if (body := self.at_hand(entry)) is None:
            body = await self._store.get(entry)
            self._keep(entry, body)
        return body

    async def open(self, entry: Entry, span: range) -> Cursor | None:
        """A large body, with the first piece of `span` read. The caller must close it."""
        cursor = Cursor(self._store.open(entry), self._backlog)
        try:
            self._keep(entry, await cursor.prepare(span))
        except BodyLost:
            cursor.close()
            return None
        except BaseException:
            cursor.close()
            raise
        return cursor

    def _keep(self, entry: Entry, read: object) -> None:
        if entry.whole_size:  # One download in slices would push everything else out.
            return
        if (
            isinstance(read, bytes)
            and len(read) == entry.size
            and self._table.holds(entry.key, entry.stamp)
        ):
            self.tier.keep(entry, read)
