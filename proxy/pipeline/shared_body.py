"""One body from the origin, read by several clients as it arrives.

While it is being kept for the store, readers go at their own pace and late ones start from the
beginning. Once it is not, it advances with its slowest reader, and memory stays flat.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from proxy.http.message import BrokenBody
from proxy.http.wakeup import Wakeup
from proxy.limits import STREAM_WINDOW, Buffers


class SharedBody:
    def __init__(self, buffers: Buffers, deserted: Callable[[], None]) -> None:
        """`deserted` is called whenever the last reader leaves before the end."""
        self._buffers = buffers
        self._reserved = 0
        self.size = 0
        self.readers: set[Reader] = set()
        self.chunks: deque[bytes] = deque()
        self.dropped = 0
        """Chunks that every reader has had, and that are gone."""
        self.held = 0
        self.ended = False
        self.error: str | None = None
        self.deserted: Callable[[], None] | None = deserted
        self.grown = Wakeup()
        self._shrunk = Wakeup()

    def reader(self) -> "Reader":
        assert not self.dropped
        self.readers.add(reader := Reader(self))
        return reader

    def reserve(self, total: int) -> bool:
        """Claim room to keep `total` bytes. It is given back when no reader can need them."""
        if total > self._reserved:
            if not self._buffers.reserve(total - self._reserved):
                return False
            self._reserved = total
        return True

    def _release(self) -> None:
        self._buffers.release(self._reserved)
        self._reserved = 0

    def append(self, chunk: bytes) -> None:
        self.chunks.append(chunk)
        self.size += len(chunk)
        self.held += len(chunk)
        self.grown.wake()

    def end(self, error: str | None = None) -> None:
        if not self.ended:
            self.ended, self.error = True, error
            self.deserted = None  # No cycle may keep a large body until the next collection.
            self.grown.wake()
            self.moved()

    async def room(self) -> None:
        """Wait until the slowest reader is near the end of what has come."""
        while True:
            slowest = min(
                (r.position for r in self.readers), default=self.dropped + len(self.chunks)
            )
            while self.dropped < slowest:
                self.held -= len(self.chunks.popleft())
                self.dropped += 1
            if self.held < STREAM_WINDOW:
                self._release()
                return
            await self._shrunk.wait(asyncio.get_running_loop())

    def moved(self) -> None:
        self._shrunk.wake()
        if self.ended and not self.readers:
            self._release()


class Reader:
    __slots__ = ("_body", "position")

    def __init__(self, body: SharedBody) -> None:
        self._body = body
        self.position = 0

    async def read(self) -> bytes:
        body = self._body
        while self.position == body.dropped + len(body.chunks):
            if body.error is not None:
                raise BrokenBody(body.error)
            if body.ended:
                return b""
            await body.grown.wait(asyncio.get_running_loop())
        chunk = body.chunks[self.position - body.dropped]
        self.position += 1
        body.moved()
        return chunk

    def close(self) -> None:
        body = self._body
        if self in body.readers:
            body.readers.remove(self)
            body.moved()
            if not body.readers and body.deserted is not None:
                body.deserted()
