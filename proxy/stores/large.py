"""Reading and writing a large body a piece at a time, whatever the store."""

import secrets
from typing import Protocol

from proxy.backlog import Backlog, Charge
from proxy.stores.chunks import BLOCK, CHUNK

Piece = bytes | memoryview

LEAN_READ = 2 * BLOCK
"""A reader gets so much at a time while memory is tight, and otherwise a chunk."""
SHORT_PIECE = 1024
"""Shorter pieces are joined, or each would take far more memory than it has bytes."""


class BodyLost(Exception):
    """The rest of a body cannot be read from the store, or written to it."""


class Chunks(Protocol):
    """One large body's place in a store. Reading and writing raise BodyLost."""

    async def read(self, blocks: range) -> Piece:
        """Whole blocks of one chunk, verified."""

    async def check(self, span: range) -> None:
        """For a store that can lose a part of a body: make sure that it has all of these bytes."""
        return

    async def write(self, number: int, chunk: bytes) -> None: ...

    def discard(self) -> None:
        """No entry will have this body. It stays readable until `close`."""

    def close(self) -> None: ...


def new_body_id() -> int:
    return secrets.randbits(60) | 1


class LargeBody:
    """An open body. It stays readable until each user has released it, even if its entry goes."""

    def __init__(self, chunks: Chunks, size: int) -> None:
        self.size = size
        """What can be read. It grows while the body is being written."""
        self._chunks = chunks
        self._users = 1

    def retain(self) -> "LargeBody":
        self._users += 1
        return self

    def release(self) -> None:
        self._users -= 1
        if not self._users:
            self._chunks.close()

    async def check(self, span: range) -> None:
        await self._chunks.check(span)

    async def read(self, start: int, stop: int) -> Piece:
        """From `start` to `stop` or to the end of its chunk, whichever comes first."""
        stop = min(stop, start - start % CHUNK + CHUNK, self.size)
        blocks = range(start - start % BLOCK, min(stop + -stop % BLOCK, self.size))
        data = await self._chunks.read(blocks)
        if len(blocks) == stop - start:
            return data
        return memoryview(data)[start - blocks.start : stop - blocks.start]


class Cursor:
    """One reader's way through a large body. A piece counts as backlog until it is taken."""

    def __init__(self, body: LargeBody, backlog: Backlog) -> None:
        """It takes over one use of `body`."""
        self.body = body
        self._backlog, self._charge = backlog, Charge(backlog)
        self._position, self._stop = 0, body.size
        self._ready: Piece | None = None
        self._closed = False

    def narrow(self, span: range) -> None:
        if span.start != self._position:
            self._ready = None
        elif self._ready is not None:
            self._ready = self._ready[: len(span)]
        self._position, self._stop = span.start, span.stop

    async def prepare(self, span: range) -> Piece:
        """Read the first piece of `span` now, while a failure can still be turned into a miss."""
        self._position = span.start
        await self.body.check(span)
        self._ready = await self.read_at(span.start, span.stop)
        self._charge.set(len(self._ready))
        return self._ready

    async def read(self) -> Piece:
        """The next piece; empty at the end."""
        piece, self._ready = self._ready, None
        self._charge.set(0)
        if self._position >= self._stop:
            return b""
        piece = piece or await self.read_at(self._position, self._stop)
        self._position += len(piece)
        return piece

    async def read_at(self, start: int, stop: int) -> Piece:
        self._charge.set(size := min(stop - start, LEAN_READ if self._backlog.is_tight else CHUNK))
        try:
            return await self.body.read(start, start + size)
        finally:
            self._charge.set(0)

    def close(self) -> None:
        if not self._closed:
            self._closed, self._ready = True, None
            self._charge.set(0)
            self.body.release()


class Writer:
    """A large body on its way into a store. What it has written can be read at once.

    It ends with `close`, which aborts it unless the catalog has committed it.
    """

    def __init__(self, chunks: Chunks, body_id: int) -> None:
        self.body_id = body_id
        self.body = LargeBody(chunks, 0)
        self.committed = False
        self._chunks = chunks
        self._pending: list[Piece] = []
        self._pending_size = 0

    @property
    def size(self) -> int:
        return self.body.size

    async def write(self, pieces: list[Piece], last: bool) -> None:
        """Raises BodyLost. Only the last chunk may be short, so the rest of one is held back."""
        for piece in pieces:
            while len(piece) >= (missing := CHUNK - self._pending_size):
                self._pending.append(memoryview(piece)[:missing])
                piece = memoryview(piece)[missing:]
                await self._flush()
            self._pending_size += len(piece)
            if self._pending and len(self._pending[-1]) + len(piece) < SHORT_PIECE:
                piece = b"".join((self._pending.pop(), piece))
            self._pending.append(piece)
        if last and self._pending_size:
            await self._flush()

    def close(self) -> None:
        if not self.committed:
            self._chunks.discard()
        self._pending.clear()
        self.body.release()

    async def _flush(self) -> None:
        chunk, self._pending, self._pending_size = b"".join(self._pending), [], 0
        await self._chunks.write(self.body.size // CHUNK, chunk)
        self.body.size += len(chunk)
