"""Bodies in Redis, written behind the response and read in batches.

The index in the proxy is the truth. Each stored response has a Redis key of its own, so a late or
repeated write cannot overwrite a newer one, and a key that the index does not name is never served.
After any failure a sweep deletes such keys; whatever else is orphaned expires.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from itertools import islice

from proxy.limits import Buffers
from proxy.stores.entry import Entry
from proxy.stores.inheritance import Inheritance
from proxy.stores.record import body_of, encode_record
from proxy.stores.redis_link import Command, LinkError, RedisLink
from proxy.stores.store import Owner, Purged

log = logging.getLogger(__name__)

BATCH = 256
MAX_PENDING_DELETES = 100_000
HEALTH_INTERVAL = 0.25
START_WAIT = 2.0
KEEP_FOR_VALIDATION = 86_400
KEEP_STALE = 60
MAX_KEEP = 30 * 86_400


class RedisStore:
    local = False

    def __init__(
        self, link: RedisLink, namespace: bytes, buffers: Buffers, inheritance: Inheritance
    ) -> None:
        self.errors = 0
        self.available = False
        self._link = link
        self._namespace = namespace
        self._buffers = buffers
        self._inheritance = inheritance
        self._unwritten: dict[int, bytes] = {}
        self.peek: Callable[[int], bytes | None] = self._unwritten.get
        self._puts: dict[int, Entry] = {}
        self._deletes: list[bytes] = []
        self._reads: dict[int, tuple[Entry, list[asyncio.Future[bytes | None]]]] = {}
        self._reader: asyncio.Task[None] | None = None
        self._writer: asyncio.Task[None] | None = None
        self._rounds = 0
        self._purge_unconfirmed = False
        self._needs_sweep = True
        self._sweeping = self._sealed = False
        self._problem = ""

    async def start(self, owner: Owner) -> None:
        """Waits briefly for the entries of an earlier run. The rest arrive while it serves."""
        self._owner = owner
        first_round = asyncio.Event()
        self._keeper = asyncio.create_task(self._keep_in_step(first_round))
        await asyncio.wait([waiting := asyncio.create_task(first_round.wait())], timeout=START_WAIT)
        waiting.cancel()

    async def close(self) -> None:
        await self.settle()
        self._keeper.cancel()
        await asyncio.wait([self._keeper])
        await self._link.close()

    async def get(self, entry: Entry) -> bytes | None:
        if (body := self.peek(entry.stamp)) is not None or not self.available:
            return body
        answer: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._reads.setdefault(entry.stamp, (entry, []))[1].append(answer)
        if self._reader is None or self._reader.done():
            self._reader = asyncio.create_task(self._read())
        return await answer

    def put(self, entry: Entry, body: bytes) -> None:
        if self.available and not self._sealed and self._buffers.reserve(len(body)):
            self._unwritten[entry.stamp] = body
            self._puts[entry.stamp] = entry
            self._write_soon()

    def delete(self, entry: Entry, purging: bool) -> None:
        if self._puts.pop(entry.stamp, None) is not None:
            self._buffers.release(len(self._unwritten.pop(entry.stamp)))
        elif self.available and len(self._deletes) < MAX_PENDING_DELETES:
            self._deletes.append(self._name(entry))
            self._write_soon()
        else:
            self._needs_sweep = True
        if purging:
            self._guard_purge()

    def seal(self) -> None:
        self._sealed = True

    def purged(self, urls: Purged) -> None:
        self._inheritance.purged(urls)
        self._guard_purge()

    def _guard_purge(self) -> None:
        if not self._in_step:
            self._inheritance.distrust()
        elif self._writer is not None and not self._writer.done():
            self._purge_unconfirmed = True

    async def settle(self) -> bool:
        if self._writer is not None:
            # Two rounds: the one under way, and the one that takes what is queued now.
            goal = self._rounds + 2 + (len(self._puts) + len(self._deletes)) // BATCH
            while not self._writer.done() and self._rounds < goal:
                await asyncio.wait([self._writer], timeout=0.01)
        return self._in_step

    @property
    def _in_step(self) -> bool:
        return self.available and not (self._needs_sweep or self._sweeping)

    def _name(self, entry: Entry) -> bytes:
        return b"%b%016x:%x" % (self._namespace, entry.key, entry.stamp)

    def _failed(self, error: Exception) -> None:
        self.errors += 1
        self.available, self._needs_sweep = False, True
        if not self._problem:
            log.warning("Redis unavailable, answering from the origin: %s", error)
        self._problem = str(error)

    async def _read(self) -> None:
        while self._reads:
            batch = [self._reads.pop(stamp) for stamp in list(islice(self._reads, BATCH))]
            records: list[object] = [None] * len(batch)
            if self.available:
                commands = [("GET", self._name(entry)) for entry, _ in batch]
                try:
                    records = await self._link.run(commands, sum(entry.size for entry, _ in batch))
                except LinkError as error:
                    self._failed(error)
            for (entry, answers), record in zip(batch, records, strict=True):
                body = body_of(record, entry)
                self.errors += body is None and record is not None
                for answer in answers:
                    if not answer.done():
                        answer.set_result(body)

    def _write_soon(self) -> None:
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())

    async def _write(self) -> None:
        """One batch at a time, so that a key's deletion never overtakes its writing."""
        while self._puts or self._deletes:
            entries = [self._puts.pop(stamp) for stamp in list(islice(self._puts, BATCH))]
            names, self._deletes = self._deletes[:BATCH], self._deletes[BATCH:]
            size = sum(entry.size for entry in entries)
            commands: list[Command] = [("UNLINK", name) for name in names]
            commands += [self._set_command(entry) for entry in entries]
            try:
                results = await self._link.run(commands, size) if self.available else []
                refused = [isinstance(result, Exception) for result in results]
                if not results or any(refused[: len(names)]):
                    raise LinkError(str(results[0]) if results else "it is down")
                self.errors += sum(refused)  # A full Redis refuses writes, and still serves reads.
            except LinkError as error:
                self._failed(error)
                if self._purge_unconfirmed:
                    self._inheritance.distrust()
            for entry in entries:
                del self._unwritten[entry.stamp]
            self._buffers.release(size)
            self._rounds += 1
        self._purge_unconfirmed = False

    def _set_command(self, entry: Entry) -> Command:
        keep = KEEP_FOR_VALIDATION if entry.has_validator else KEEP_STALE
        seconds = min(MAX_KEEP, max(0, entry.freshness.usable_until - time.time()) + keep)
        record = encode_record(entry, self._unwritten[entry.stamp])
        return ("SET", self._name(entry), record, "EX", int(seconds))

    async def _keep_in_step(self, first_round: asyncio.Event) -> None:
        while True:
            try:
                await self._link.check()
                if self._problem:
                    log.info("Redis is back")
                self.available, self._problem = True, ""
                if self._needs_sweep:
                    await self._sweep()
            except LinkError as error:
                self._failed(error)
            first_round.set()
            await asyncio.sleep(HEALTH_INTERVAL)

    async def _sweep(self) -> None:
        """Adopt an earlier run's entries, the first time; delete every key not in the index."""
        self._needs_sweep, self._sweeping = False, True
        try:
            async for names in self._link.scan(self._namespace + b"*"):
                await self._inheritance.adopt(self._link, self._strangers(names), self._owner)
                if strangers := self._strangers(names):
                    results = await self._link.run([("UNLINK", name) for name in strangers])
                    if any(isinstance(result, Exception) for result in results):
                        raise LinkError("Redis refuses to delete")
        finally:
            self._sweeping = False
        self._inheritance.finish(in_step=not self._needs_sweep)

    def _strangers(self, names: list[bytes]) -> list[bytes]:
        return [name for name in names if not self._is_indexed(name)]

    def _is_indexed(self, name: bytes) -> bool:
        try:
            key, stamp = (int(part, 16) for part in name[len(self._namespace) :].split(b":"))
        except ValueError:
            return False
        return self._owner.holds(key, stamp)
