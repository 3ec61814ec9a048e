"""Entries as files in a directory.

The catalog is the truth, and the files follow it through a queue of changes. An entry's file is
renamed into place when it is whole, after its large body if it has one. So a crash at any moment
leaves each entry either whole or absent, and at worst a body with no entry, which the next start
deletes. Only purges are synced to the disk; what a loss of power tears, the checksums catch.

An embedded database would hold tiny objects more densely. But one damaged page of it can lose many
entries or undo a purge, and it does not give space back as entries leave.
"""

import asyncio
import contextlib
from collections.abc import Iterable

from policies.errors import InputError
from proxy.limits import Buffers
from proxy.rules.reasons import Reason
from proxy.stores.disk import record
from proxy.stores.disk.bodies import ArrivingBody, BodyFile, file_size
from proxy.stores.disk.directory import DISK_BLOCK, Directory, size_on_disk
from proxy.stores.disk.health import PATIENCE, Health
from proxy.stores.disk.queue import ChangeQueue
from proxy.stores.disk.record import Author
from proxy.stores.disk.space import Space
from proxy.stores.disk.stock import Stocktaking
from proxy.stores.disk.threads import Threads
from proxy.stores.entry import Entry
from proxy.stores.fault_log import FaultLog
from proxy.stores.large import LargeBody, Writer, new_body_id
from proxy.stores.purge_marker import PurgeMarker
from proxy.stores.store import Holders, Owner, Store

READERS = 16
HEALTH_INTERVAL = 0.5
START_WAIT = 0.1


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
        self.space = Space(directory.path, self._evict)
        self.queue = ChangeQueue(
            directory, self.health, self.space, buffers, marker, self._journal, self._lost
        )
        self.bodies_written: set[int] = set()
        """While stock is being taken: this run's large bodies, which may have no entry yet."""
        self._threads = Threads(READERS)
        self._buffers, self._marker, self._timeout = buffers, marker, timeout
        self._eviction_failure = FaultLog("the policy makes room on the disk again")
        self._has_refused = False
        """A response has been turned away since the disk's health was last checked."""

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
        await asyncio.wait([self._keeper])  # Its last jobs must come before the threads' end.
        await self.queue.flush()
        await asyncio.wait([self.queue.in_order.run(self.directory.close)], timeout=PATIENCE)
        self.queue.in_order.close()
        self._threads.close()

    async def get(self, entry: Entry) -> bytes | None:
        if (body := self.queue.buffered(entry.stamp)) is not None:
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
        file = self._body_file(body_id, None)
        body = ArrivingBody(file, body_id, entry.size, self.space, self.health, self.written)
        return Writer(body, body_id)

    def refusal(self, size: int) -> Reason | None:
        if self.health.refusal is not None:
            self._has_refused = True
            return self.health.refusal
        if not self.space.could_hold(size + DISK_BLOCK, files=1):
            return Reason.STORE_FULL
        return None if self._buffers.has_room(size) else Reason.BUFFERS_FULL

    def could_hold(self, size: int) -> bool:
        return self.space.could_hold(size_on_disk(file_size(size)) + DISK_BLOCK, files=2)

    def surcharge(self, entry: Entry) -> int:
        """The capacity bounds the disk, so an entry is charged the whole blocks that it takes."""
        own = record.size_without_body(entry)
        files = (own, file_size(entry.size)) if entry.is_large else (own + entry.size,)
        return sum(map(size_on_disk, files)) - entry.size

    def put(self, entry: Entry, body: bytes) -> None:
        had_body = entry.body_id in self.holders
        self.holders.take(entry)
        self.space.added(entry)
        self.queue.write(entry, record.encode(self.author, entry), body, had_body)

    def delete(self, entry: Entry, purging: bool) -> None:
        self.space.removed(entry)
        self.queue.delete(entry)
        if self.holders.let_go(entry):
            self.queue.delete_files(body_ids=[entry.body_id])
        if purging:
            self.queue.purge()

    def amend(self, entry: Entry) -> None:
        self.queue.amend(entry, record.encode(self.author, entry))

    def purge_began(self) -> None:
        """Every POST comes here, so it syncs only for the journal. `settle` does the rest."""
        if self.taking_stock:
            self.queue.purge()
        else:
            self.queue.cover_leftovers()

    async def recall(self, keys: Iterable[int]) -> None:
        if self.health.readable:
            with contextlib.suppress(OSError):
                await asyncio.wait_for(self._stock.offer(keys), self._timeout)

    has_writes_to_await = True

    async def written(self) -> None:
        await self.queue.written(self._timeout)

    async def settle(self) -> bool:
        return await self.queue.confirm()

    def _journal(self) -> bytes | None:
        return self._stock.journal() if self.taking_stock else None

    def _evict(self, size: int) -> int:
        """A policy may be a plugin. Its failure must not stop the queue, which purges need."""
        try:
            freed = self._owner.evict(size)
        except Exception as error:
            self._eviction_failure.report(f"the policy cannot make room on the disk: {error!r}")
            return 0
        self._eviction_failure.clear()
        return freed

    def _lost(self, entry: Entry) -> None:
        self._owner.lost(entry)

    def _body_file(self, body_id: int, size: int | None) -> BodyFile:
        path = self.directory.body_path(body_id)
        return BodyFile(path, body_id, size, self._threads, self.health, self._body_damaged)

    def _body_damaged(self, body_id: int) -> None:
        if (entry := self.holders.get(body_id)) is not None:
            self._damaged(entry)

    def _damaged(self, entry: Entry) -> None:
        if self._owner.holds(entry.key, entry.stamp):  # Else it was deleted while it was read.
            self.health.found_damage()
            self._owner.lost(entry)

    async def _check_health(self) -> None:
        """Raises InputError if the directory is another proxy's, or is none."""
        try:
            await self.queue.in_order.run(self.directory.open)
            await self._stock.begin()
            self.queue.owns_directory = self.health.readable = True
            await self.queue.in_order.run(self.directory.try_writing)
            await self.queue.measure_space()
        except OSError as error:
            self.health.failed(error)
        else:
            self.health.recovered()

    async def _keep_well(self) -> None:
        while True:
            try:
                if self.taking_stock and self.health.readable:
                    await self._stock.run()
                if self.health.refusal is None and not self.taking_stock:
                    await self._forget_purges()
                await asyncio.sleep(HEALTH_INTERVAL)
                if self.health.refusal is None:
                    await self.queue.measure_space()
                else:
                    await self._recover()
            except (OSError, InputError) as error:
                self.health.failed(error)
                await asyncio.sleep(HEALTH_INTERVAL)
            if self.health.refusal is None:
                self.queue.retry_deletions()

    async def _recover(self) -> None:
        """On a disk that is still full, entries give way only if something has been refused."""
        await self._check_health()
        in_demand, self._has_refused = self._has_refused, False
        if in_demand and self.health.lacks_space and self.space.make_room_after_failure():
            await self.written()
            await self._check_health()

    async def _forget_purges(self) -> None:
        """Once every file that a purge covers is gone for good, no later run need know of it."""
        if (self._marker.is_set or self._stock.has_journal) and await self.queue.clear_marker():
            await self._stock.delete_journal()
