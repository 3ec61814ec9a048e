"""A body on its way from a socket to one reader, with back-pressure."""

import asyncio
from collections.abc import Callable

from proxy.backlog import Backlog, Charge
from proxy.http.message import BrokenBody
from proxy.limits import LEAN_WINDOW, STREAM_WINDOW

_CHUNK_OVERHEAD = 48
"""What Python takes for a piece beyond its bytes. It matters if they come one by one."""


class Pipe:
    """`changed` tells the feeding side that `full` or `closed` may have changed."""

    __slots__ = (
        *("_at_end", "_backlog", "_changed", "_chunks", "_error", "_waiter"),
        *("charge", "closed", "ended", "full"),
    )

    def __init__(self, changed: Callable[[], None], backlog: Backlog) -> None:
        self._changed = changed
        self._backlog = backlog
        self._at_end: tuple[Callable[[], None], ...] = ()
        self._chunks: list[bytes] = []
        self._error: str | None = None
        self._waiter: asyncio.Future[None] | None = None
        self.charge = Charge(backlog)
        self.ended = self.closed = self.full = False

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
        self.charge.set(size := self.charge.size + len(data) + _CHUNK_OVERHEAD)
        self._wake()
        if size >= (LEAN_WINDOW if self._backlog.is_tight else STREAM_WINDOW):
            self.full = True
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
        self.charge.set(0)
        self.full = False
        self._changed()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
