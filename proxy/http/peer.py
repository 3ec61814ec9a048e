"""What a client's connection and an origin's have in common: flow control in both directions."""

import asyncio
import contextlib
import os
import socket
import struct
from typing import cast

from proxy.backlog import Backlog, Charge
from proxy.http.batching import Batching
from proxy.http.message import Stream
from proxy.http.wakeup import Wakeup

LONG_WRITE = 64 * 1024
"""A transport keeps all of an object alive until its last byte is sent. So a longer piece is
counted as its whole object, and a shorter part of an object is copied."""


def unread_bytes(transport: asyncio.BaseTransport) -> bytes:
    """What the kernel still holds of a connection that has failed. Call it in `connection_lost`."""
    pieces, raw = [], transport.get_extra_info("socket")
    with contextlib.suppress(OSError):
        while raw is not None and (piece := os.read(raw.fileno(), 2**18)):
            pieces.append(piece)
    return b"".join(pieces)


class Peer(Batching):
    def __init__(self, backlog: Backlog) -> None:
        self.deferred = b""
        self.blocked = False
        """The peer is not reading as fast as we write."""
        self.active = True
        """Set whenever the peer makes progress; whoever keeps the time resets it."""
        self.body_sent = 0
        self._reading = True
        self._writable = Wakeup()
        self.backlog, self.charge = backlog, Charge(backlog)
        self.long_writes: list[bytes] = []
        """Objects of which the transport may still have a part. There are at most two."""
        self._long_size = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.loop = asyncio.get_running_loop()
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget_long_writes()
        self.charge.set(0)

    def pause_writing(self) -> None:
        self.blocked = True
        self.update_charge()

    def resume_writing(self) -> None:
        self.blocked = False
        self.active = True
        self.update_charge()
        self._writable.wake()

    def set_reading(self, reading: bool) -> None:
        if reading != self._reading and not self.transport.is_closing():
            self._reading = reading
            if reading:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def reset_on_close(self, reset: bool) -> None:
        """If so, the peer sees a fault however the connection ends, even if we are killed."""
        if not self.transport.is_closing():
            raw = self.transport.get_extra_info("socket")
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))

    def reset(self) -> None:
        self.reset_on_close(True)
        self.transport.abort()

    def update_charge(self) -> None:
        self.charge.set(self.unsent_size())

    def unsent_size(self) -> int:
        """The bytes that the transport holds, but for those that are counted as long writes."""
        if not (unsent := self.transport.get_write_buffer_size()):
            self._forget_long_writes()
        return max(0, unsent - self._long_size)

    def write(self, before: bytes, data: bytes | memoryview, after: bytes = b"") -> None:
        """`data` is a body, or a piece of one."""
        if len(data) <= LONG_WRITE:
            self.transport.write(b"".join((before, data, after)))
            return
        self._long_size = len(data)
        self.transport.writelines((before, data, after))
        if self.transport.get_write_buffer_size() and not self.transport.is_closing():
            whole = data if isinstance(data, bytes) else cast(bytes, data.obj)
            self.long_writes.append(whole)
            self.backlog.hold(whole)
            if len(self.long_writes) > 2:  # Nobody writes while so much is unsent.
                self.backlog.let_go(self.long_writes.pop(0))
        self.update_charge()

    async def send(self, before: bytes, data: bytes | memoryview = b"", after: bytes = b"") -> None:
        """Write, and wait until the peer has taken most of it."""
        if self.transport.is_closing():
            raise ConnectionResetError
        self.write(before, data, after)
        self.active = True
        if self.blocked:
            await self._writable.wait(self.loop)

    async def send_stream(self, stream: Stream, chunked: bool) -> None:
        """A broken stream raises before the last chunk is written."""
        while data := await stream.read():
            self.body_sent += len(data)
            if len(data) <= LONG_WRITE:
                data = bytes(data)
            if self.backlog.is_tight:
                self._hold_no_spare_data()
            await self.send(b"%x\r\n" % len(data) * chunked, data, b"\r\n" * chunked)
            del data  # The next piece may be long in coming.
        if chunked:
            await self.send(b"0\r\n\r\n")

    async def flush(self) -> None:
        """Wait until the kernel has all that was written."""
        self._hold_no_spare_data()
        await self.until_writable()

    async def until_writable(self) -> None:
        while self.blocked:
            await self._writable.wait(self.loop)

    def _hold_no_spare_data(self) -> None:
        """From now on, a writer waits until the kernel has taken every byte."""
        if not self.transport.is_closing():
            self.transport.set_write_buffer_limits(0)

    def _forget_long_writes(self) -> None:
        self._long_size = 0
        while self.long_writes:
            self.backlog.let_go(self.long_writes.pop())
