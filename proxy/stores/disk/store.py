"""Entries as files in a directory.

The catalog is the truth, and the files follow it through a queue of changes. An entry's file is
renamed into place when it is whole, after its large body if it has one. So a crash at any moment
leaves each entry either whole or absent, and at worst a body with no entry, which the next start
deletes. Only purges are synced to the disk; what a loss of power tears, the checksums catch.
"""

import asyncio
import contextlib
from collections.abc import Iterable

from policies.errors import InputError
from proxy.limits import Buffers
from proxy.rules.reasons import Reason
from proxy.stores.disk import changes, record
from proxy.stores.disk.bodies import BodyFile, file_size
from proxy.stores.disk.changes import Batch, Failures, Write
from proxy.stores.disk.directory import Directory
from proxy.stores.disk.health import PATIENCE, Health
from proxy.stores.disk.record import Author
from proxy.stores.disk.stock import Stocktaking
from proxy.stores.disk.threads import Threads
from proxy.stores.entry import Entry
from proxy.stores.large import LargeBody, Writer, new_body_id
from proxy.stores.purge_marker import PurgeMarker
from proxy.stores.store import Holders, Owner, Store

READERS = 16
HEALTH_INTERVAL = 0.5
START_WAIT = 0.1
DISK_BLOCK = 4096
NAME_SIZE = 64
"""About what a file takes in its directory."""
ROOM_TO_RESUME = 2**20


class DiskStore(Store):
    keeps_to_capacity = True

    def __init__(
        self,
        directory: Directory,
        author: Author,
        buffers: Buffers,
        marker: PurgeMarker,
        timeout: float,
        room: int,
    ) -> None:
        """`room` is the capacity, if that is in bytes, and otherwise 0."""
        self.taking_stock = True
        self.holders = Holders()
        self.directory, self.author, self.room = directory, author, room
        self.health = Health(directory.path)
        self.in_order = Threads(1)
        self.turn = asyncio.Lock()
        """Its holder sees the files as the catalog has left them, but for `is_changing` keys."""
        self.bodies_written: set[int] = set()
        """While stock is being taken: this run's large bodies, which may have no entry yet."""
        self._threads = Threads(READERS)
        self._buffers, self._marker, self._timeout = buffers, marker, timeout
        self._queued, self._under_way = Batch(), Batch()
        self._undeleted: set[int] = set()
        self._undeleted_bodies: list[int] = []
        self._writer: asyncio.Task[None] | None = None
        self._lagging = self._purge_unconfirmed = False

    @property
    def available(self) -> bool:
        return self.health.readable

    @property
    def errors(self) -> int:
        return self.health.errors

    async def start(self, owner: Owner) -> None:
        self._owner = owner
        self._stock = Stocktaking(self, owner, adopting=not self._marker.is_set)
        with contextlib.suppress(TimeoutError):
            await self.health.in_time(asyncio.ensure_future(self._check_health()))
        self._keeper = asyncio.create_task(self._keep_well())
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._stock.done.wait(), START_WAIT)

    async def close(self) -> None:
        self._keeper.cancel()
        await self.settle()
        await asyncio.wait([self.in_order.run(self.directory.close)], timeout=PATIENCE)
        self.in_order.close()
        self._threads.close()

    async def get(self, entry: Entry) -> bytes | None:
        for batch in (self._queued, self._under_way):
            if (body := batch.buffered.get(entry.stamp)) is not None:
                return body
        if not self.health.readable:
            return None
        try:
            body = await self.health.in_time(self._threads.run(self.directory.read_body, entry))
        except OSError:
            return None
        if body is None:
            self._damaged(entry)
        return body

    def open(self, entry: Entry) -> LargeBody:
        return LargeBody(self._body_file(entry.body_id, entry.size), entry.size)

    def writer(self, entry: Entry) -> Writer:
        body_id = new_body_id()
        if self.taking_stock:
            self.bodies_written.add(body_id)
        return Writer(self._body_file(body_id, None), body_id)

    def refusal(self, size: int) -> Reason | None:
        return self.health.refusal or (
            None if self._buffers.has_room(size) else Reason.BUFFERS_FULL
        )

    def surcharge(self, entry: Entry) -> int:
        """The capacity bounds the disk, so an entry is charged the whole blocks that it takes."""
        own = record.size_without_body(entry)
        files = (own, file_size(entry.size)) if entry.is_large else (own + entry.size,)
        return sum(size + -size % DISK_BLOCK + NAME_SIZE for size in files) - entry.size

    def put(self, entry: Entry, body: bytes) -> None:
        renews = entry.body_id in self.holders and entry.key not in self._queued.entries
        self.holders.take(entry)
        self._queue(entry.key, Write(entry, record.encode(self.author, entry), body, renews))

    def delete(self, entry: Entry, purging: bool) -> None:
        write = self._queued.entries.get(entry.key)
        if write is None or write.entry.stamp == entry.stamp:  # Else its successor is queued.
            self._queue(entry.key, None)
        if self.holders.let_go(entry):
            self._queued.unwanted_bodies.append(entry.body_id)
        self._queued.purges |= purging

    def amend(self, entry: Entry) -> None:
        body = self._queued.buffered.get(entry.stamp)
        self._queue(entry.key, Write(entry, record.encode(self.author, entry), body))
        self._queued.purges = True

    def purge_began(self) -> None:
        # An entry that was evicted or replaced may still have its file, and be covered.
        if self.taking_stock or self._queued or self._under_way or self._undeleted:
            self._queued.purges = True
            self._write_soon()

    async def recall(self, keys: Iterable[int]) -> None:
        if self.health.readable:
            with contextlib.suppress(OSError):
                await asyncio.wait_for(self._stock.offer(keys), self._timeout)

    async def written(self) -> None:
        if not self._lagging and not await self._caught_up(self._timeout):
            self._lagging = True

    async def settle(self) -> bool:
        if not await self._caught_up(PATIENCE if self.health.readable else 0):
            self._note_unconfirmed(self._queued.purges or self._under_way.purges)
            return False
        return not self._purge_unconfirmed

    def is_changing(self, key: int) -> bool:
        return key in self._queued.entries or key in self._undeleted

    def delete_files(self, keys: Iterable[int] = (), body_ids: Iterable[int] = ()) -> None:
        for key in keys:
            self._queue(key, None)
        self._queued.unwanted_bodies += body_ids
        self._write_soon()

    def _body_file(self, body_id: int, size: int | None) -> BodyFile:
        path = self.directory.body_path(body_id)
        return BodyFile(
            path, body_id, size, self._threads, self.health, self._body_damaged, self.written
        )

    def _body_damaged(self, body_id: int) -> None:
        if (entry := self.holders.get(body_id)) is not None:
            self._damaged(entry)

    def _damaged(self, entry: Entry) -> None:
        if self._owner.holds(entry.key, entry.stamp):  # Else it was deleted while it was read.
            self.health.found_damage()
            self._owner.lost(entry)

    def _queue(self, key: int, write: Write | None) -> None:
        batch = self._queued
        if (earlier := batch.entries.get(key)) is not None:
            self._buffers.release(len(batch.buffered.pop(earlier.entry.stamp, b"")))
        if write is not None and write.body is not None:
            batch.buffered[write.entry.stamp] = write.body
            self._buffers.take(len(write.body))
        batch.entries[key] = write
        self._undeleted.discard(key)
        self._write_soon()

    def _write_soon(self) -> None:
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())

    async def _write(self) -> None:
        while self._queued:
            async with self.turn:
                batch = self._under_way = self._queued
                self._queued = Batch()
                if batch.purges and self.taking_stock:
                    batch.journal = self._stock.journal()
                failures = Failures(list(batch.entries), journal=True)
                if self._stock.has_begun:  # Otherwise the directory is not ours yet.
                    failures = await self.in_order.run(changes.apply, self.directory, batch)
                self._under_way = Batch()
                self._after(batch, failures)
        self._lagging = False

    def _after(self, batch: Batch, failures: Failures) -> None:
        self._buffers.release(sum(map(len, batch.buffered.values())))
        if failures.error is not None:
            self.health.failed(failures.error)
        self._undeleted_bodies += failures.bodies
        for key in failures.keys:
            write = batch.entries[key]
            if write is not None and write.renews and not batch.purges:
                continue
            if write is not None:
                self._owner.lost(write.entry)
                self._queued.purges |= batch.purges
            elif key not in self._queued.entries:
                self._undeleted.add(key)
        self._note_unconfirmed(batch.purges and (failures.journal or bool(self._undeleted)))
        batch.done.set()

    def _note_unconfirmed(self, unconfirmed: bool) -> None:
        if unconfirmed:
            self._purge_unconfirmed = True
            self._marker.set()

    async def _caught_up(self, timeout: float) -> bool:
        """Wait until the changes so far have been tried."""
        if not (batch := self._queued or self._under_way):
            return True
        try:
            async with asyncio.timeout(timeout):
                await batch.done.wait()
                if batch.purges and self._queued.purges:  # A failed amendment is now a deletion.
                    await self._queued.done.wait()
        except TimeoutError:
            return False
        return True

    async def _check_health(self) -> None:
        """Raises InputError if the directory is another proxy's, or is none."""
        spare = ROOM_TO_RESUME if self.health.refusal is Reason.STORE_FULL else 0
        try:
            await self.in_order.run(self.directory.open)
            await self._stock.begin()
            self.health.readable = True
            await self.in_order.run(self.directory.try_writing, spare)
        except OSError as error:
            self.health.failed(error)
        else:
            self.health.recovered()

    async def _keep_well(self) -> None:
        while True:
            try:
                if self.taking_stock and self.health.readable:
                    await self._stock.run()
                if self.health.refusal is None and not (self.taking_stock or self._undeleted):
                    await self._forget_purges()
                await asyncio.sleep(HEALTH_INTERVAL)
                if self.health.refusal is not None:
                    await self._check_health()
            except (OSError, InputError) as error:
                self.health.failed(error)
                await asyncio.sleep(HEALTH_INTERVAL)
            if self.health.refusal is None and (self._undeleted or self._undeleted_bodies):
                body_ids, self._undeleted_bodies = self._undeleted_bodies, []
                self.delete_files(list(self._undeleted), body_ids)

    async def _forget_purges(self) -> None:
        """Once every file that a purge covers has gone, no later run needs to know of it."""
        if (self._marker.is_set or self._stock.has_journal) and await self._caught_up(PATIENCE):
            if self._undeleted:
                return
            self._purge_unconfirmed = False
            self._marker.clear()
            await self._stock.delete_journal()
