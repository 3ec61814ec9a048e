"""One body from the origin, read by several clients as it arrives.

While it is being kept, readers go at their own pace and late ones start from the beginning. Of a
large body only the latest bytes are in memory, and the earlier ones are read back from the store.
Once it is not kept, it advances with its readers, and memory stays flat.
"""

import asyncio
import contextlib
import sys
from bisect import bisect_right
from collections.abc import Callable

from proxy.backlog import Charge
from proxy.http.message import BrokenBody
from proxy.http.wakeup import Wakeup
from proxy.limits import MOST_HELD, SLICE, STREAM_WINDOW, Buffers
from proxy.stores.large import SHORT_PIECE, BodyLost, Cursor, LargeBody, Piece

LINGER = 0.1
"""How long a response that needs only part of a body waits for the rest to be stored."""


class SharedBody:
    def __init__(self, buffers: Buffers, deserted: Callable[[], None]) -> None:
        """`deserted` is called whenever the last reader leaves before the end."""
        self.buffers = buffers
        self._reserved = 0
        self._charge = Charge(buffers.backlog)
        """For the pieces that wait only for readers, and so have no room reserved."""
        self.size = 0
        self.readers: set[Reader] = set()
        self.pieces: list[Piece] = []
        self._ends: list[int] = []
        self.start = 0
        """Where `pieces` begin."""
        self.written: LargeBody | None = None
        """What the store has of it so far."""
        self.stored_at: int | None = None
        """The size at which it will be stored, or 0 if that is unknown. None if it will not be."""
        self.ended = False
        self.error: str | None = None
        self.deserted: Callable[[], None] | None = deserted
        self.grown = Wakeup()
        self._shrunk = Wakeup()

    def reader(self) -> "Reader":
        self.readers.add(reader := Reader(self))
        return reader

    def reserve(self, total: int) -> bool:
        """Claim room to keep `total` bytes. It is given back once they wait only for readers."""
        total = min(total, MOST_HELD)
        if total > self._reserved:
            if not self.buffers.reserve(total - self._reserved):
                return False
            self._reserved = total
        return True

    def append(self, piece: Piece) -> None:
        self.size += len(piece)
        if self.pieces and len(self.pieces[-1]) + len(piece) < SHORT_PIECE:
            piece = b"".join((self.pieces.pop(), piece))
            self._ends.pop()
        self.pieces.append(piece)
        self._ends.append(self.size)
        if self.written is not None and self.size - self.start > MOST_HELD:
            self._forget_before(min(self.written.size, self.size - SLICE))
        self._update_charge()
        self.grown.wake()

    def stop_keeping(self) -> None:
        self.stored_at = None
        self._release()

    def is_stored_as(self, whole: LargeBody) -> None:
        """All of it is in the store already."""
        self.written, self.start, self.size = whole.retain(), whole.size, whole.size

    def piece_at(self, position: int, stop: int) -> Piece:
        index = bisect_right(self._ends, position)
        piece, end = self.pieces[index], self._ends[index]
        start = end - len(piece)
        if start == position and end <= stop:
            return piece
        return memoryview(piece)[position - start : stop - start]

    def end(self, error: str | None = None) -> None:
        if not self.ended:
            self.ended, self.error = True, error
            self.deserted = None  # No cycle may keep a large body until the next collection.
            is_burden = self.size > MOST_HELD or self.buffers.backlog.is_tight
            if is_burden and self.written is not None and self.written.size == self.size:
                self._forget_before(self.size)
            self._release()
            self.grown.wake()
            self.moved()

    async def until_stored(self, patience: float = LINGER) -> None:
        """Wait briefly if it is about to be stored, so that the client's next request is a hit."""
        if self.ended or self.stored_at is None or self.stored_at - self.size > SLICE:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                while not self.ended and self.stored_at is not None:
                    await self.grown.wait(asyncio.get_running_loop())

    async def room(self, may_outrun: bool) -> None:
        """Wait until the slowest reader is near the end of what has come.

        With `may_outrun` it is the fastest, and those that fall too far behind lose their place.
        """
        while True:
            positions = [reader.position for reader in self.readers] or [self.size]
            pace = min(max(positions) if may_outrun else min(positions), self.size)
            self._forget_before(max(min(positions), pace - MOST_HELD))
            if self.written is not None and min(positions) >= self.written.size:
                self._release_written()
            if self.size - pace < (1 if self.buffers.backlog.is_tight else STREAM_WINDOW):
                return
            await self._shrunk.wait(asyncio.get_running_loop())

    def moved(self) -> None:
        self._shrunk.wake()
        if self.ended and not self.readers:
            self._charge.set(0)
            self._release_written()

    def _forget_before(self, position: int) -> None:
        if count := bisect_right(self._ends, position):
            self.start = self._ends[count - 1]
            del self.pieces[:count], self._ends[:count]
            self._update_charge()

    def _update_charge(self) -> None:
        self._charge.set(0 if self._reserved else self.size - self.start)

    def _release(self) -> None:
        self.buffers.release(self._reserved)
        self._reserved = 0
        self._update_charge()

    def _release_written(self) -> None:
        if self.written is not None:
            self.written.release()
            self.written = None


class Reader:
    __slots__ = ("_cursor", "_stop", "body", "position")

    def __init__(self, body: SharedBody) -> None:
        self.body = body
        self.position, self._stop = 0, sys.maxsize
        self._cursor: Cursor | None = None

    def narrow(self, span: range) -> None:
        self.position, self._stop = span.start, span.stop
        self.body.moved()

    async def read(self) -> Piece:
        """Raises BrokenBody if the origin has failed, and BodyLost if the store has."""
        body = self.body
        if self.position >= self._stop:
            return b""
        while self.position >= body.size:
            if body.error is not None:
                raise BrokenBody(body.error)
            if body.ended:
                return b""
            await body.grown.wait(asyncio.get_running_loop())
        if self.position >= body.start:
            self._close_cursor()
            piece = body.piece_at(self.position, self._stop)
        else:
            piece = await self._read_back()
        self.position += len(piece)
        body.moved()
        if self.position == self._stop:
            await body.until_stored()
        return piece

    def close(self) -> None:
        body = self.body
        if self in body.readers:
            self._close_cursor()
            body.readers.remove(self)
            body.moved()
            if not body.readers and body.deserted is not None:
                body.deserted()

    def _close_cursor(self) -> None:
        if self._cursor is not None:
            self._cursor.close()
            self._cursor = None

    async def _read_back(self) -> Piece:
        written = self.body.written
        if written is None or self.position >= written.size:
            raise BodyLost("the reader has fallen behind")
        self._cursor = self._cursor or Cursor(written.retain(), self.body.buffers.backlog)
        return await self._cursor.read_at(self.position, min(self._stop, written.size))
