"""Dealing with the small reads of one turn of the event loop together, after all have been read.

A system call between two requests pushes our code out of the processor's caches. With many
clients, this saves about a tenth of the time.
"""

import asyncio
import logging

log = logging.getLogger(__name__)

MAX_DEFERRED_READ = 8 * 1024


class Batching(asyncio.Protocol):
    """A subclass must call `catch_up` before it acts on later input, or on the input's end."""

    transport: asyncio.Transport
    loop: asyncio.AbstractEventLoop
    deferred: bytes

    def read(self, data: bytes) -> None:
        raise NotImplementedError

    def defer(self, data: bytes, batch: list["Batching"]) -> None:
        if not batch:
            self.loop.call_soon(_read_all, batch)
        self.deferred = data
        batch.append(self)

    def catch_up(self) -> None:
        if data := self.deferred:
            self.deferred = b""
            self.read(data)


def _read_all(batch: list[Batching]) -> None:
    for peer in batch:
        try:
            peer.catch_up()
        except Exception:
            log.exception("a request failed")
            peer.transport.abort()
    batch.clear()
