"""One large body's file. It is held open, so its readers can finish if it is deleted."""

import contextlib
import os
import threading
from collections.abc import Awaitable, Callable, Iterator

from proxy.stores.chunks import CHUNK, TABLE_SIZE, chunk_count, is_sound, places_of, table_of
from proxy.stores.disk.directory import OPEN_FLAGS, PRIVATE, delete, is_passing, write_all
from proxy.stores.disk.health import Health, is_lack_of_space
from proxy.stores.disk.space import Space
from proxy.stores.disk.threads import Threads
from proxy.stores.large import BodyLost, Chunks

_STRIDE = TABLE_SIZE + CHUNK
RETRIES = 3
"""Of a chunk that the disk has no room for, each after further evictions."""


def file_size(body_size: int) -> int:
    return body_size + chunk_count(body_size) * TABLE_SIZE


class BodyFile(Chunks):
    def __init__(
        self,
        path: str,
        body_id: int,
        size: int | None,
        threads: Threads,
        health: Health,
        damaged: Callable[[int], None],
    ) -> None:
        """`size` is None for a body that is yet to be written."""
        self._path, self._body_id, self._size = path, body_id, size
        self._threads, self._health, self._damaged = threads, health, damaged
        # Only the threads use these, under the lock.
        self._lock = threading.Lock()
        self._descriptor: int | None = None
        self._jobs = 0
        self._discarded = self._closed = False

    async def read(self, blocks: range) -> bytes:
        if not self._health.readable:
            raise BodyLost("the disk cannot be read now")
        try:
            return await self._health.in_time(self._threads.run(self._read, blocks))
        except OSError as error:
            if not (is_passing(error) or isinstance(error, TimeoutError)):
                self._damaged(self._body_id)
            raise BodyLost(str(error)) from error

    async def write(self, number: int, chunk: bytes) -> None:
        """Raises OSError. Writers get an `ArrivingBody`, which deals with that."""
        await self._health.in_time(self._threads.run(self._write, number, chunk))

    def discard(self) -> None:
        self._threads.run(self._discard)

    def close(self) -> None:
        self._threads.run(self._close)

    def _read(self, blocks: range) -> bytes:
        number, *spans = places_of(blocks)
        with self._opened() as descriptor:
            sums, data = (os.pread(descriptor, len(s), number * _STRIDE + s.start) for s in spans)
        if not is_sound(data, sums, self._body_id, blocks):
            raise OSError("a block is damaged")
        return data

    def _write(self, number: int, chunk: bytes) -> None:
        with self._opened() as descriptor:
            write_all(descriptor, table_of(chunk, self._body_id, number), number * _STRIDE)
            write_all(descriptor, chunk, number * _STRIDE + TABLE_SIZE)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[int]:
        """A job may outlast its client. Its descriptor must not be closed and reused meanwhile."""
        with self._lock:
            if self._descriptor is None:
                self._descriptor = self._open()
            self._jobs += 1
        try:
            yield self._descriptor
        finally:
            with self._lock:
                self._jobs -= 1
                self._close_if_done()

    def _open(self) -> int:
        if self._closed or self._discarded:
            raise FileNotFoundError("nobody wants it any more")
        if self._size is None:
            return os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, PRIVATE)
        descriptor = os.open(self._path, os.O_RDONLY | OPEN_FLAGS)
        if os.fstat(descriptor).st_size != file_size(self._size):
            os.close(descriptor)
            raise OSError("it is not of its size")
        return descriptor

    def _discard(self) -> None:
        with self._lock, contextlib.suppress(OSError):  # The next start deletes what is left.
            self._discarded = True
            delete(self._path)

    def _close(self) -> None:
        with self._lock:
            self._closed = True
            self._close_if_done()

    def _close_if_done(self) -> None:
        if self._closed and not self._jobs and self._descriptor is not None:
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = None


class ArrivingBody(Chunks):
    """A body that is being written. Room is made on the disk for each of its chunks."""

    def __init__(
        self,
        file: BodyFile,
        body_id: int,
        size: int,
        space: Space,
        health: Health,
        room_is_made: Callable[[], Awaitable[None]],
    ) -> None:
        """`size` is 0 if it is not known yet.

        `room_is_made` returns when the files of the entries that were evicted so far are deleted.
        """
        self._file, self._body_id, self._size = file, body_id, size
        self._space, self._health, self._room_is_made = space, health, room_is_made
        space.body_began(body_id)

    async def read(self, blocks: range) -> bytes:
        return await self._file.read(blocks)

    async def write(self, number: int, chunk: bytes) -> None:
        size, written = TABLE_SIZE + len(chunk), False
        # A body of unknown length may be endless, so it evicts only up to half of the disk.
        whole = file_size(self._size) or 2 * (number * _STRIDE + size)
        if not self._space.make_room_for_chunk(size, whole):
            raise BodyLost("the disk is too small for it")
        try:
            await self._write_and_retry(number, chunk, whole)
            written = True
        finally:
            self._space.chunk_ended(self._body_id, size, written)

    def discard(self) -> None:
        self._space.body_ended(self._body_id)
        self._file.discard()

    def close(self) -> None:
        self._file.close()

    async def _write_and_retry(self, number: int, chunk: bytes, whole: int) -> None:
        for retries_left in reversed(range(RETRIES + 1)):
            await self._room_is_made()
            try:
                await self._file.write(number, chunk)
                return
            except OSError as error:
                may_retry = retries_left and is_lack_of_space(error)
                if not (may_retry and self._space.make_room_after_failure(len(chunk), whole)):
                    self._health.failed(error)
                    raise BodyLost(str(error)) from error
