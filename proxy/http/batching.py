"""Dealing with the small reads of one turn of the event loop together, and writing afterwards.

A system call between two requests pushes our code out of the processor's caches.
"""

import asyncio
import logging

from proxy.backlog import Backlog

log = logging.getLogger(__name__)

MAX_DEFERRED_READ = 8 * 1024
MAX_BATCH = 64


class Batching(asyncio.Protocol):
    """A subclass must call `catch_up` before it acts on later input, or on the input's end."""

    transport: asyncio.Transport
    loop: asyncio.AbstractEventLoop
    backlog: Backlog
    deferred: bytes

    def read(self, data: bytes) -> None:
        raise NotImplementedError

    def defer(self, data: bytes) -> None:
        peers = self.backlog.deferred_readers
        if not peers:
            self.loop.call_soon(_read_all, self.backlog)
        self.deferred = data
        peers.append(self)

    def catch_up(self) -> None:
        if data := self.deferred:
            self.deferred = b""
            self.read(data)

    def write_last(self, data: bytes) -> None:
        """Nothing more may be written to this peer before the event loop's next callback."""
        if (writes := self.backlog.deferred_writes) is None:
            self.transport.write(data)
        else:
            writes.append((self.transport, data))


def _read_all(backlog: Backlog) -> None:
    peers, backlog.deferred_readers = backlog.deferred_readers, []
    for start in range(0, len(peers), MAX_BATCH):
        writes = backlog.deferred_writes = []
        for peer in peers[start : start + MAX_BATCH]:
            try:
                peer.catch_up()
            except Exception:
                log.exception("a request failed")
                peer.transport.abort()
        backlog.deferred_writes = None
        for transport, data in writes:
            if not transport.is_closing():
                transport.write(data)
