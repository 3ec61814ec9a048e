"""The queue of changes to the files, and whether the purges among them are confirmed.

A purge is confirmed once every file that it covers is gone and a sync has succeeded. That includes
the files of entries that were evicted or replaced before it came. Until then, after any failure,
the purge marker is set.
"""

import asyncio
from collections.abc import Callable, Iterable

from proxy.limits import Buffers
from proxy.stores.disk import changes
from proxy.stores.disk.changes import Batch, Outcome, Write
from proxy.stores.disk.directory import Directory
from proxy.stores.disk.health import PATIENCE, Health, is_lack_of_space
from proxy.stores.disk.space import Space
from proxy.stores.disk.threads import Threads
from proxy.stores.entry import Entry
from proxy.stores.purge_marker import PurgeMarker


class ChangeQueue:
    def __init__(
        self,
        directory: Directory,
        health: Health,
        space: Space,
        buffers: Buffers,
        marker: PurgeMarker,
        journal: Callable[[], bytes | None],
        lost: Callable[[Entry], None],
    ) -> None:
        """`journal` gives what to save with a purge. `lost` hears of each write that failed."""
        self.in_order = Threads(1)
        self.turn = asyncio.Lock()
        """Its holder sees the files as the catalog has left them, but for `is_changing` keys."""
        self.touched: set[int] | None = set()
        """Until stock is taken: the keys whose files this run has changed, or is about to."""
        self.owns_directory = False
        """Until it does, every change fails."""
        self._directory, self._health, self._space = directory, health, space
        self._buffers, self._marker = buffers, marker
        self._journal, self._lost = journal, lost
        self._queued, self._under_way = Batch(), Batch()
        self._undeleted: set[int] = set()
        self._undeleted_bodies: list[int] = []
        self._writer: asyncio.Task[None] | None = None
        self._lagging = False
        self._unconfirmed = 0
        """Failures to confirm a purge, since the marker was last cleared."""

    # What is queued.

    def buffered(self, stamp: int) -> bytes | None:
        """A small body that has not reached its file."""
        body = self._queued.buffered.get(stamp)
        return self._under_way.buffered.get(stamp) if body is None else body

    def is_changing(self, key: int) -> bool:
        return key in self._queued.entries or key in self._undeleted

    # Changes.

    def write(self, entry: Entry, start: bytes, body: bytes, had_body: bool) -> None:
        """`had_body` is whether its large body has had an entry before."""
        renews = had_body and entry.key not in self._queued.entries
        self._add(entry.key, Write(entry, start, body, renews))

    def amend(self, entry: Entry, start: bytes) -> None:
        self._add(entry.key, Write(entry, start, self._queued.buffered.get(entry.stamp)))
        self.purge()

    def delete(self, entry: Entry) -> None:
        write = self._queued.entries.get(entry.key)
        if write is None or write.entry.stamp == entry.stamp:  # Else its successor is queued.
            self._add(entry.key, None)

    def delete_files(self, keys: Iterable[int] = (), body_ids: Iterable[int] = ()) -> None:
        for key in keys:
            self._add(key, None)
        self._queued.unwanted_bodies += body_ids
        self._write_soon()

    def retry_deletions(self) -> None:
        if self._undeleted or self._undeleted_bodies:
            body_ids, self._undeleted_bodies = self._undeleted_bodies, []
            self.delete_files(list(self._undeleted), body_ids)

    def purge(self) -> None:
        """The changes so far are part of a purge."""
        self._queued.purges = self._queued.syncs = True
        self._write_soon()

    def cover_leftovers(self) -> None:
        """An entry that was evicted or replaced may still have its file, and be purged now."""
        if self._queued or self._under_way or self._undeleted:
            self._queued.purges = True
            self._write_soon()

    # Waiting for them.

    async def written(self, timeout: float) -> None:
        """Once this has timed out, nobody waits until the queue has been empty."""
        if not self._lagging and not await self._caught_up(timeout):
            self._lagging = True

    async def flush(self) -> bool:
        """Wait until the changes so far have been tried. False if a purge is unconfirmed."""
        if await self._caught_up(PATIENCE if self._health.readable else 0):
            return not self._unconfirmed
        if any(batch.purges or batch.syncs for batch in (self._queued, self._under_way)):
            self._note_unconfirmed()
        return False

    async def confirm(self) -> bool:
        """Likewise, and sync every change that has been made."""
        self._sync_soon()
        return await self.flush()

    async def clear_marker(self) -> bool:
        """If every purge so far can be confirmed now. Call it only once stock has been taken."""
        failures = self._unconfirmed
        if self._undeleted:
            return False
        self._sync_soon()
        if not await self._caught_up(PATIENCE) or self._undeleted or self._unconfirmed > failures:
            return False
        self._unconfirmed = 0
        self._marker.clear()
        return True

    async def measure_space(self) -> None:
        """Raises OSError. Each batch measures too, so a busy queue needs none of this."""
        if not (self._queued or self._under_way):
            used = self._space.used()
            self._space.measured(await self.in_order.run(self._directory.free_space), used)

    def _add(self, key: int, write: Write | None) -> None:
        if self.touched is not None:
            self.touched.add(key)
        batch = self._queued
        if (earlier := batch.entries.get(key)) is not None:
            self._buffers.release(len(batch.buffered.pop(earlier.entry.stamp, b"")))
        if write is not None and write.body is not None:
            batch.buffered[write.entry.stamp] = write.body
            self._buffers.take(len(write.body))
        batch.entries[key] = write
        self._undeleted.discard(key)
        self._write_soon()

    def _sync_soon(self) -> None:
        if self._queued or self._under_way or not self._directory.is_synced:
            self._queued.syncs = True
            self._write_soon()

    def _write_soon(self) -> None:
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())

    async def _write(self) -> None:
        while self._queued:
            async with self.turn:
                self._space.make_room_for_entries(*self._queued.to_write())
                batch = self._under_way = self._queued
                self._queued, used = Batch(), self._space.used()
                if batch.purges:
                    batch.journal = self._journal()
                outcome = Outcome(list(batch.entries), not_durable=batch.purges)
                if self.owns_directory:
                    outcome = await self.in_order.run(changes.apply, self._directory, batch)
                if outcome.free is not None:
                    self._space.measured(outcome.free, used)
                self._under_way = Batch()
                self._after(batch, outcome)
        self._lagging = False

    def _after(self, batch: Batch, outcome: Outcome) -> None:
        self._buffers.release(sum(map(len, batch.buffered.values())))
        self._undeleted_bodies += outcome.failed_bodies
        refused = 0
        for key in outcome.failed_keys:
            write = batch.entries[key]
            if write is None:
                if key not in self._queued.entries:
                    self._undeleted.add(key)
                continue
            refused = max(refused, write.size)
            if batch.purges or not write.renews:
                self._lost(write.entry)
                self._queued.purges |= batch.purges
                self._queued.syncs |= batch.syncs
        if outcome.error is not None:
            self._health.failed(outcome.error)
            if refused and is_lack_of_space(outcome.error):
                self._space.make_room_after_failure(refused)
        if outcome.not_durable or (batch.purges and self._undeleted):
            self._note_unconfirmed()
        batch.done.set()

    def _note_unconfirmed(self) -> None:
        self._unconfirmed += 1
        self._marker.set()

    async def _caught_up(self, timeout: float) -> bool:
        """Wait until the changes so far have been tried."""
        if not (batch := self._queued or self._under_way):
            return True
        try:
            async with asyncio.timeout(timeout):
                await batch.done.wait()
                # A write that failed has become a deletion, in the batch that follows.
                if batch.syncs and (following := self._under_way or self._queued).syncs:
                    await following.done.wait()
        except TimeoutError:
            return False
        return True
