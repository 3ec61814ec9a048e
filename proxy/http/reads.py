"""Reading a socket in small pieces while memory is tight. The event loop's own are of 256 KiB."""

import asyncio

from proxy.backlog import Backlog
from proxy.limits import LEAN_WINDOW, STREAM_WINDOW


def read_buffer() -> memoryview:
    """Connections of one event loop can share it."""
    return memoryview(bytearray(STREAM_WINDOW))


class SizedReads(asyncio.BufferedProtocol):
    """It stands between a transport and an ordinary protocol."""

    def __init__(self, above: asyncio.Protocol, buffer: memoryview, backlog: Backlog) -> None:
        self._above, self._buffer, self._backlog = above, buffer, backlog

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[:LEAN_WINDOW] if self._backlog.is_tight else self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._above.data_received(self._buffer[:nbytes].tobytes())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._above.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._above.connection_lost(exc)

    def eof_received(self) -> bool | None:
        return self._above.eof_received()

    def pause_writing(self) -> None:
        self._above.pause_writing()

    def resume_writing(self) -> None:
        self._above.resume_writing()
