"""A body on its way from a socket to one reader, with back-pressure."""

import asyncio
from collections.abc import Callable

from proxy.http.message import BrokenBody
from proxy.limits import STREAM_WINDOW


class Pipe:
    """`changed` tells the feeding side that `full` or `closed` may have changed."""

    __slots__ = ("_at_end", "_changed", "_chunks", "_error", "_size", "_waiter", "closed", "ended")

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        self._at_end: tuple[Callable[[], None], ...] = ()
        self._chunks: list[bytes] = []
        self._size = 0
        self._error: str | None = None
        self._waiter: asyncio.Future[None] | None = None
        self.ended = False
        self.closed = False

    @property
    def full(self) -> bool:
        return self._size >= STREAM_WINDOW

    @property
    def starved(self) -> bool:
        """The reader is waiting for the sender."""
        return self._waiter is not None

    @property
    def ended_well(self) -> bool:
        return self.ended and self._error is None

    @property
    def is_spent(self) -> bool:
        return self.ended_well and not self._chunks

    def feed(self, data: bytes) -> None:
        if self.closed or not data:
            return
        self._chunks.append(data)
        self._size += len(data)
        self._wake()
        if self._size >= STREAM_WINDOW:
            self._changed()

    def end(self, error: str | None = None) -> None:
        if not self.ended:
            self.ended, self._error = True, error
            self._wake()
            for callback in self._at_end:
                callback()

    def when_ended(self, callback: Callable[[], None]) -> None:
        """Once the sender is done with it, well or not. There may still be bytes to read."""
        if self.ended:
            callback()
        else:
            self._at_end += (callback,)

    def whole(self) -> bytes | None:
        """All that is unread, if the body has ended well. It stays readable."""
        return b"".join(self._chunks) if self.ended_well else None

    async def read(self) -> bytes:
        while not self._chunks:
            if self._error is not None:
                raise BrokenBody(self._error)
            if self.ended:
                return b""
            self._waiter = asyncio.get_running_loop().create_future()
            try:
                await self._waiter
            finally:
                self._waiter = None
        data = b"".join(self._chunks)
        self._empty()
        return data

    def close(self) -> None:
        self.closed = True
        self._empty()

    def _empty(self) -> None:
        self._chunks.clear()
        self._size = 0
        self._changed()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
