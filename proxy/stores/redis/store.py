"""Bodies in Redis, written behind the response and read in batches.

The catalog is the truth. Each stored response has a Redis key of its own, so a late or repeated
write cannot overwrite a newer one, and a key that the catalog does not name is never served.
After any failure a sweep deletes those of our keys; whatever else is orphaned expires.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from proxy.limits import MAX_SMALL_BODY, Buffers
from proxy.rules.reasons import Reason
from proxy.stores.entry import Entry
from proxy.stores.fault_log import FaultLog
from proxy.stores.large import LargeBody, Writer
from proxy.stores.redis import expiry, health
from proxy.stores.redis.bodies import LargeBodies
from proxy.stores.redis.link import BATCH, Command, LinkError, RedisLink
from proxy.stores.redis.markers import Markers
from proxy.stores.redis.names import Names
from proxy.stores.redis.ownership import Ownership
from proxy.stores.redis.reads import Reads
from proxy.stores.redis.record import encode_record
from proxy.stores.redis.sweep import Sweep
from proxy.stores.store import Holders, Owner, Store

log = logging.getLogger(__name__)

MAX_PENDING_DELETES = 100_000
HEALTH_INTERVAL = 0.25
SWEEP_WAIT = 2.0


class RedisStore(Store):
    errors: int = 0
    available: bool = False

    def __init__(
        self, link: RedisLink, names: Names, buffers: Buffers, markers: Markers, room: int
    ) -> None:
        """`room` is the capacity, if that is in bytes, and otherwise 0."""
        self.taking_stock = True
        self.holders = Holders()
        self._room = room
        self._link, self._names, self._buffers, self._markers = link, names, buffers, markers
        self._reads, self._large = Reads(self, names), LargeBodies(self, names)
        self._ownership = Ownership(link, names)
        self._full, self._fullness = False, FaultLog("Redis has room again")
        self._sweep: Sweep | None = None
        self._unwritten: dict[int, bytes] = {}
        self._puts: dict[int, Entry] = {}
        self._deletes: list[bytes] = []
        self._amended: dict[int, Entry] = {}
        self._writer: asyncio.Task[None] | None = None
        self._rounds = 0
        self._purge_unconfirmed = False
        self._needs_sweep = True
        self._new_sources_swept = asyncio.Event()
        self._sealed = False
        self._problem = ""

    def claim_sources(self, routes: Iterable[tuple[bytes, list[int]]]) -> None:
        if new := self._ownership.add(routes):
            self._markers.add(new)
            self._needs_sweep = True  # No purge would reach what a past run left under them.
            self._new_sources_swept.clear()

    async def start(self, owner: Owner) -> None:
        """Waits briefly for the entries of an earlier run. The rest arrive while it serves."""
        self._owner = owner
        first_round = asyncio.Event()
        self._keeper = asyncio.create_task(self._keep_in_step(first_round))
        await _wait_briefly(first_round)

    async def close(self) -> None:
        await self.settle()
        self._keeper.cancel()
        await asyncio.wait([self._keeper])
        await self._link.close()

    async def get(self, entry: Entry) -> bytes | None:
        if (body := self._unwritten.get(entry.stamp)) is not None or not self.available:
            return body
        return await self._reads.get(entry)

    def open(self, entry: Entry) -> LargeBody:
        return self._large.open(entry)

    def writer(self, entry: Entry) -> Writer:
        return self._large.writer(entry.source)

    def kept_until(self, entry: Entry) -> float:
        return expiry.kept_until(entry)

    def refusal(self, size: int) -> Reason | None:
        if self._sealed or not self.available:
            return Reason.STORE_UNAVAILABLE
        if self._full:
            return Reason.STORE_FULL
        return None if self._buffers.has_room(size) else Reason.BUFFERS_FULL

    def put(self, entry: Entry, body: bytes) -> None:
        self._buffers.take(len(body))
        self.holders.take(entry)
        self._unwritten[entry.stamp] = body
        self._puts[entry.stamp] = entry
        if self._sweep is not None:
            self._sweep.seen.add(entry.stamp)
        self._write_soon()

    def delete(self, entry: Entry, purging: bool) -> None:
        if self._puts.pop(entry.stamp, None) is not None:
            self._buffers.release(len(self._unwritten.pop(entry.stamp)))
        else:
            self.unlink([self._names.record(entry)])
        self._large.delete(entry)
        if purging:
            self.purge_began()

    def amend(self, entry: Entry) -> None:
        if entry.stamp not in self._puts:
            self._amended[entry.stamp] = entry
        self._write_soon()
        self.purge_began()

    def seal(self) -> None:
        self._sealed = True

    def purge_began(self) -> None:
        if not self._in_step:
            self._markers.set()
        elif self._writer is not None and not self._writer.done():
            self._purge_unconfirmed = True

    async def settle(self) -> bool:
        if self.available and not (self.taking_stock or self._new_sources_swept.is_set()):
            await _wait_briefly(self._new_sources_swept)  # For a purge that follows a reload.
        if self._writer is not None:
            # Two rounds: the one under way, and the one that takes what is queued now.
            goal = self._rounds + 2 + (len(self._puts) + len(self._deletes)) // BATCH
            goal += len(self._amended)
            while not self._writer.done() and self._rounds < goal:
                await asyncio.wait([self._writer], timeout=0.01)
        return self._in_step

    async def run(self, commands: Sequence[Command], size: int) -> list[Any] | None:
        """None if Redis has failed, or is full."""
        if not self.available:
            return None
        try:
            results = await self._link.run(commands, size)
            health.raise_for_faults(results)
        except LinkError as error:
            self._failed(error)
            return None
        if any(map(health.is_full, results)):
            self.errors += 1
            self._note_room(False)
            return None
        return results

    def unlink(self, names: Iterable[bytes]) -> None:
        if self.available and len(self._deletes) < MAX_PENDING_DELETES:
            self._deletes += names
            self._write_soon()
        else:
            self._needs_sweep = True

    def vanished(self, entry: Entry) -> None:
        self._owner.lost(entry)

    def damaged(self, entry: Entry | None) -> None:
        self.errors += 1
        if entry is not None:
            self._owner.lost(entry)

    @property
    def _in_step(self) -> bool:
        return self.available and not self._needs_sweep and self._sweep is None

    def _failed(self, error: LinkError) -> None:
        self.errors += 1
        self.available, self._needs_sweep = False, True
        # One line for an outage, and another only if a Redis that is back turns out to be unfit.
        problem = health.explain(error)
        if not self._problem or problem not in (self._problem, str(error)):
            log.warning("Redis unavailable, answering from the origin: %s", problem)
            self._problem = problem

    def _note_room(self, has_room: bool) -> None:
        self._full = not has_room
        if has_room:
            self._fullness.clear()
        else:
            self._fullness.report("Redis is full, so nothing new is stored; raise its maxmemory")

    def _write_soon(self) -> None:
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())

    async def _write(self) -> None:
        """One batch at a time, so that a key's deletion never overtakes its writing."""
        while self._puts or self._deletes or self._amended:
            if self._amended:
                await self._rewrite(self._amended.popitem()[1])
            entries = [self._puts.pop(stamp) for stamp in list(islice(self._puts, BATCH))]
            names, self._deletes = self._deletes[:BATCH], self._deletes[BATCH:]
            size = sum(len(self._unwritten[entry.stamp]) for entry in entries)
            commands: list[Command] = [("UNLINK", name) for name in names]
            commands += [
                self._set_command(entry, self._unwritten[entry.stamp]) for entry in entries
            ]
            stored = [False] * len(entries)
            try:
                if not self.available:
                    raise LinkError("it is down")
                results = await self._link.run(commands, size)
                health.raise_for_faults(results)
                stored = [not health.is_full(result) for result in results[len(names) :]]
                if not all(stored):
                    self.errors += stored.count(False)
                    self._note_room(False)
            except LinkError as error:
                self._failed(error)
                if self._purge_unconfirmed:
                    self._markers.set()
            for entry, is_stored in zip(entries, stored, strict=True):
                del self._unwritten[entry.stamp]
                if not is_stored:
                    self._owner.lost(entry)
            self._buffers.release(size)
            self._rounds += 1
        self._purge_unconfirmed = False

    async def _rewrite(self, entry: Entry) -> None:
        """A record is one string, so new metadata means writing all of it again."""
        body: bytes | None = b""
        if not entry.body_id:  # An earlier release's large record is not worth holding whole.
            body = await self.get(entry) if entry.size <= MAX_SMALL_BODY else None
        stored = None
        if body is not None and self._owner.holds(entry.key, entry.stamp):
            stored = await self.run([self._set_command(entry, body)], len(body))
        if stored is None:
            self._owner.lost(entry)

    def _set_command(self, entry: Entry, body: bytes) -> Command:
        seconds = expiry.seconds_to_keep(entry, time.time())
        return ("SET", self._names.record(entry), encode_record(entry, body), "EX", seconds)

    async def _keep_in_step(self, first_round: asyncio.Event) -> None:
        while True:
            try:
                recovering = not self.available
                if recovering:
                    await self._link.reconnect()
                has_room = await health.check(self._link, self._names.namespace, recovering)
                self.errors += not (has_room or self._full)  # The check's write was refused first.
                self._note_room(has_room)
                if recovering:
                    if self._problem:
                        log.info("Redis is back")
                    self.available, self._problem = True, ""
                if has_room:
                    await self._ownership.write_refused_claims()
                self._needs_sweep |= self._link.may_have_restarted()
                if self._needs_sweep and self.available:
                    await self._run_sweep()
            except LinkError as error:
                self._failed(error)
            first_round.set()
            await asyncio.sleep(HEALTH_INTERVAL)

    async def _run_sweep(self) -> None:
        self._needs_sweep = False
        self._sweep = sweep = Sweep(
            self._link, self._names, self._ownership, self._markers, self._owner, self._large
        )
        sweep.seen.update(self._unwritten)
        try:
            await sweep.run(adopting=self.taking_stock)
        finally:
            self._sweep = None
        was_first, self.taking_stock = self.taking_stock, False
        self._owner.stock_taken()
        if not self._needs_sweep:
            self._markers.clear(sweep.others_have_unmarked)
            self._new_sources_swept.set()
        if was_first and (remark := await self._link.memory_remark(self._room)):
            log.warning("%s", remark)


async def _wait_briefly(event: asyncio.Event) -> None:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(event.wait(), SWEEP_WAIT)
