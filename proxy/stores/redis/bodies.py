"""Large bodies in Redis: a key for each chunk. No command moves more than one."""

import asyncio
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from proxy.stores.chunks import CHUNK, TABLE_SIZE, chunk_count, is_sound, places_of, table_of
from proxy.stores.entry import Entry
from proxy.stores.large import LEAN_READ, BodyLost, Chunks, LargeBody, Writer, new_body_id
from proxy.stores.redis.expiry import MAX_KEEP
from proxy.stores.redis.link import BATCH, Command
from proxy.stores.redis.names import Names
from proxy.stores.redis.record import HEADER, body_offset, entry_of
from proxy.stores.store import Holders

LONG_TRANSFERS, SHORT_TRANSFERS = 4, 32
"""At once. Short ones have their own turn, so that a small range never waits behind downloads."""


class Backing(Protocol):
    """The store."""

    holders: Holders

    async def run(self, commands: Sequence[Command], size: int) -> list[Any] | None:
        """None if Redis has failed, or is full."""

    def unlink(self, names: Iterable[bytes]) -> None: ...
    def vanished(self, entry: Entry) -> None: ...
    def damaged(self, entry: Entry | None) -> None: ...


class LargeBodies:
    def __init__(self, store: Backing, names: Names) -> None:
        self.store = store
        self.names = names
        self._users: Counter[int] = Counter()
        self._long, self._short = map(asyncio.Semaphore, (LONG_TRANSFERS, SHORT_TRANSFERS))
        self._verified: dict[int, asyncio.Task[int | None]] = {}
        """By stamp; see `_InRecord`."""

    def open(self, entry: Entry) -> LargeBody:
        if entry.body_id:
            return LargeBody(_Chunks(self, entry.source, entry.body_id, entry.size), entry.size)
        return LargeBody(_InRecord(self, entry, self.names.record(entry)), entry.size)

    def writer(self, source: int) -> Writer:
        body_id = new_body_id()
        return Writer(_Chunks(self, source, body_id, 0), body_id)

    def delete(self, entry: Entry) -> None:
        self._verified.pop(entry.stamp, None)
        if self.store.holders.let_go(entry):
            self._delete_if_unused(entry.source, entry.body_id, entry.size)

    def is_wanted(self, body_id: int) -> bool:
        return body_id in self.store.holders or body_id in self._users

    def use(self, body_id: int) -> None:
        self._users[body_id] += 1

    def done_with(self, source: int, body_id: int, size: int) -> None:
        self._users[body_id] -= 1
        if not self._users[body_id]:
            del self._users[body_id]
            self._delete_if_unused(source, body_id, size)

    async def transfer(self, commands: Sequence[Command], size: int) -> list[Any]:
        async with self._long if size > LEAN_READ else self._short:
            results = await self.store.run(commands, size * LONG_TRANSFERS)
        if results is None:
            raise BodyLost("Redis has failed, or is full")
        return results

    async def offset_in_record(self, entry: Entry, name: bytes) -> int | None:
        """Where a version 1 record has its body. None if it is damaged."""
        task = self._verified.get(entry.stamp)
        if task is None or (task.done() and task.exception()):
            task = self._verified[entry.stamp] = asyncio.create_task(self._verify(entry, name))
        await asyncio.wait([task])
        return task.result()

    async def read(self, name: bytes, *spans: range) -> list[bytes]:
        commands = [("GETRANGE", name, span.start, span.stop - 1) for span in spans]
        results = await self.transfer(commands, sum(map(len, spans)))
        return [result if isinstance(result, bytes) else b"" for result in results]

    async def _verify(self, entry: Entry, name: bytes) -> int | None:
        (start,) = await self.read(name, range(CHUNK))
        if (found := entry_of(start)) is None or found.stamp != entry.stamp:
            return None
        checksum = zlib.crc32(start[HEADER.size :])
        for at in range(CHUNK, body_offset(start) + entry.size, CHUNK):
            checksum = zlib.crc32((await self.read(name, range(at, at + CHUNK)))[0], checksum)
        return body_offset(start) if checksum == HEADER.unpack_from(start)[2] else None

    def _delete_if_unused(self, source: int, body_id: int, size: int) -> None:
        if not self.is_wanted(body_id):
            numbers = range(chunk_count(size))
            self.store.unlink(self.names.chunk(source, body_id, number) for number in numbers)


class _Chunks(Chunks):
    def __init__(self, bodies: LargeBodies, source: int, body_id: int, size: int) -> None:
        self._bodies, self._source, self._body_id, self._size = bodies, source, body_id, size
        self._check_until = 0
        """The end of a span within one chunk, which is checked along with its first read."""
        self._has_hole = False
        bodies.use(body_id)

    async def check(self, span: range) -> None:
        """Redis evicts each chunk by itself. One that has its last byte has the others too.

        This takes a round trip for each 256 MiB, and none for a span within one chunk.
        """
        numbers = range(span.start // CHUNK, chunk_count(min(span.stop, self._size)))
        if len(numbers) == 1:
            self._check_until = span.stop
            return
        for at in range(0, len(numbers), BATCH):
            batch = numbers[at : at + BATCH]
            ends = [(self._name(number), self._last_byte(number)) for number in batch]
            commands = [("GETRANGE", name, end.start, end.start) for name, end in ends]
            found = await self._bodies.transfer(commands, len(commands))
            if not all(isinstance(byte, bytes) and byte for byte in found):
                raise self._lost()

    async def read(self, blocks: range) -> bytes:
        number, *spans = places_of(blocks)
        if self._check_until > blocks.stop:
            spans.append(self._last_byte(number))
        self._check_until = 0
        sums, data, *end = await self._bodies.read(self._name(number), *spans)
        if not (all(end) and is_sound(data, sums, self._body_id, blocks)):
            raise self._lost()
        return data

    async def write(self, number: int, chunk: bytes) -> None:
        if self._has_hole:
            raise BodyLost("an earlier chunk has vanished from Redis")
        bodies, value = self._bodies, table_of(chunk, self._body_id, number) + chunk
        self._size += len(chunk)
        command = ("SET", self._name(number), value, "EX", MAX_KEEP)
        # It runs to its end even if the fetch is cancelled, or it could land after its deletion.
        bodies.use(self._body_id)
        writing = asyncio.create_task(bodies.transfer([command], len(value)))
        writing.add_done_callback(self._written)
        await asyncio.wait([writing])
        writing.result()

    def discard(self) -> None:
        pass

    def close(self) -> None:
        self._bodies.done_with(self._source, self._body_id, self._size)

    def _name(self, number: int) -> bytes:
        return self._bodies.names.chunk(self._source, self._body_id, number)

    def _last_byte(self, number: int) -> range:
        """Where it is in that chunk's value."""
        length = TABLE_SIZE + min(CHUNK, self._size - number * CHUNK)
        return range(length - 1, length)

    def _lost(self) -> BodyLost:
        self._has_hole, store = True, self._bodies.store
        store.damaged(store.holders.get(self._body_id))
        return BodyLost("a chunk has vanished from Redis, or is damaged")

    def _written(self, writing: asyncio.Task[list[Any]]) -> None:
        if not writing.cancelled():
            writing.exception()  # Whoever cares has been told.
        self.close()


class _InRecord(Chunks):
    """A large body that an earlier release stored within its record.

    One checksum covers all of it, so it is verified once, before its first byte is used.
    It moves to keys of its own when it is next validated.
    """

    def __init__(self, bodies: LargeBodies, entry: Entry, name: bytes) -> None:
        self._bodies, self._entry, self._name = bodies, entry, name
        self._offset: int | None = None

    async def read(self, blocks: range) -> bytes:
        bodies, data, last_byte = self._bodies, b"", b""
        offset = self._offset or await bodies.offset_in_record(self._entry, self._name)
        if offset is not None:
            self._offset, span = offset, range(offset + blocks.start, offset + blocks.stop)
            end = offset + self._entry.size  # It may have been cut since it was verified.
            data, last_byte = await bodies.read(self._name, span, range(end - 1, end))
        if len(data) != len(blocks) or not last_byte:
            bodies.store.damaged(self._entry)
            raise BodyLost("a record has vanished from Redis, or is damaged")
        return data

    async def write(self, number: int, chunk: bytes) -> None:
        raise BodyLost("a record is written whole")

    def discard(self) -> None:
        pass

    def close(self) -> None:
        pass
