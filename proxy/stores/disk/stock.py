"""Taking stock of what earlier runs left on the disk, while requests are served.

A purge that comes meanwhile may cover files that have not been looked at. It is saved in a journal,
which a later run obeys if this one ends before the stock is taken.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Protocol

from policies.capacity import readable_size
from proxy.stores.disk import record
from proxy.stores.disk.directory import Directory
from proxy.stores.disk.health import Health
from proxy.stores.disk.queue import ChangeQueue
from proxy.stores.disk.record import Author, Record
from proxy.stores.disk.scan import Scan
from proxy.stores.disk.space import Space
from proxy.stores.entry import Entry
from proxy.stores.purged import PurgedNames
from proxy.stores.store import Holders, Owner

log = logging.getLogger(__name__)

STEP = 128
"""Files that are looked at before other work gets its turn."""
TYPICAL_FILE = 2**20
"""A disk that has fewer files to spare than the capacity has of these will run out of them."""


class Backing(Protocol):
    """The store."""

    taking_stock: bool
    holders: Holders
    directory: Directory
    author: Author
    room: int
    health: Health
    space: Space
    queue: ChangeQueue
    bodies_written: set[int]


class Stocktaking:
    def __init__(self, store: Backing, owner: Owner, adopting: bool) -> None:
        self.done = asyncio.Event()
        self.has_begun = self.has_journal = False
        self._store, self._owner, self._adopting = store, owner, adopting
        self._earlier = Record(0, 0, PurgedNames())
        """An earlier run's journal. It does not cover that run's own files, which it knew of."""
        self._counts: Counter[str] = Counter()
        if not adopting:
            log.warning("a purge never reached the disk before the last run ended; starting cold")

    async def begin(self) -> None:
        """Call it once the directory is ours. Raises OSError."""
        if self.has_begun:
            return
        saved = await self._store.queue.in_order.run(self._store.directory.read_journal)
        if saved is not None:
            everything = Record(0, 0, PurgedNames({b""}))  # For all we know, if it is damaged.
            self._earlier = record.decode(saved, record.PURGES) or everything
        self.has_begun, self.has_journal = True, saved is not None

    def journal(self) -> bytes:
        self.has_journal = True
        names = self._earlier.content.joined(self._owner.purged_so_far())
        return record.encode(self._store.author, names)

    async def delete_journal(self) -> None:
        """Call it once the deletions that it stands for are synced. Raises OSError."""
        store = self._store
        if self.has_journal:
            await store.queue.in_order.run(store.directory.write_journal, None)
            self.has_journal = False

    async def offer(self, keys: Iterable[int]) -> None:
        """Out of turn, for a request that is waiting. Raises OSError."""
        await self._step(((key, b"") for key in keys), listed=False)

    async def run(self) -> None:
        """Raises OSError."""
        store, began = self._store, time.monotonic()
        await self._read_entries()
        body_ids = store.directory.body_ids()
        while found := await store.queue.in_order.run(lambda: list(islice(body_ids, STEP))):
            unwanted = (n for n in found if n not in store.holders)
            store.queue.delete_files(
                body_ids=(n for n in unwanted if n not in store.bodies_written)
            )
        free = await store.queue.in_order.run(store.directory.free_space)
        store.taking_stock, store.queue.touched = False, None
        store.bodies_written.clear()
        self._owner.stock_taken()
        self._report(time.monotonic() - began, *free)
        self.done.set()

    async def _read_entries(self) -> None:
        scan, in_order = Scan(self._store.directory), self._store.queue.in_order
        while await in_order.run(scan.list_more):
            pass
        files = scan.files()
        try:
            while await self._step(files, listed=True):
                pass
        finally:
            in_order.run(files.close)

    async def _step(self, starts: Iterator[tuple[int, bytes]], listed: bool) -> bool:
        store = self._store
        async with store.queue.turn:
            count, files = await store.queue.in_order.run(self._read, starts)
            for key, found in files:
                known = self._owner.has_key(key) or store.queue.is_changing(key)
                if known or not store.taking_stock or (found is None and not listed):
                    continue
                if not self._adopt(found):
                    store.queue.delete_files([key])
        return bool(count)

    def _read(
        self, starts: Iterator[tuple[int, bytes]]
    ) -> tuple[int, list[tuple[int, Record[Entry] | None]]]:
        """How many it took, and their files, but for those deleted since they were listed."""
        directory, touched = self._store.directory, self._store.queue.touched
        files = [
            (key, directory.read_entry(key, b"" if touched and key in touched else start))
            for key, start in islice(starts, STEP)
        ]
        return len(files), [(key, it) for key, it in files if it or directory.has_entry(key)]

    def _adopt(self, found: Record[Entry] | None) -> bool:
        if found is None:
            self._counts["damaged"] += 1
            return False
        entry, earlier = found.content, self._earlier
        if found.site != self._store.author.site:
            self._counts["foreign"] += 1
            return False
        if not self._adopting or (found.run != earlier.run and earlier.content.covers(entry)):
            return False
        adopted = self._store.holders.offer(self._owner, entry)
        if adopted:
            self._store.space.found(entry)
            self._counts["adopted"] += 1
            self._counts["bytes"] += entry.charge
        return adopted

    def _report(self, seconds: float, free_bytes: float, free_files: float) -> None:
        store, counts, path = self._store, self._counts, self._store.directory.path
        held = f"{counts['adopted']:,} entries, {readable_size(counts['bytes'])}"
        log.info("took stock of %s in %.1f s: %s", path, seconds, held)
        if counts["damaged"]:
            store.health.found_damage()
        if counts["foreign"]:
            log.warning("deleted %d entries that were another origin's", counts["foreign"])
        if store.health.refusal is not None:
            return
        if store.room > (most := free_bytes + counts["bytes"]):
            sizes = readable_size(store.room), path, readable_size(most)
            log.warning("the capacity is %s, but the disk of %s has room for only %s", *sizes)
        elif (store.room - counts["bytes"]) / TYPICAL_FILE > free_files:
            log.warning("the disk of %s has too few inodes left for the capacity", path)
