"""What a client's connection and an origin's have in common: flow control in both directions."""

import asyncio
import contextlib
import os
import socket
import struct
from typing import cast

from proxy.http.message import Stream
from proxy.http.wakeup import Wakeup


def unread_bytes(transport: asyncio.BaseTransport) -> bytes:
    """What the kernel still holds of a connection that has failed. Call it in `connection_lost`."""
    pieces, raw = [], transport.get_extra_info("socket")
    with contextlib.suppress(OSError):
        while raw is not None and (piece := os.read(raw.fileno(), 2**18)):
            pieces.append(piece)
    return b"".join(pieces)


class Peer(asyncio.Protocol):
    def __init__(self) -> None:
        self.transport: asyncio.Transport
        self.loop: asyncio.AbstractEventLoop
        self.blocked = False
        """The peer is not reading as fast as we write."""
        self.active = True
        """Set whenever the peer makes progress; whoever keeps the time resets it."""
        self.body_sent = 0
        self._reading = True
        self._writable = Wakeup()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.loop = asyncio.get_running_loop()
        self.transport = cast(asyncio.Transport, transport)

    def pause_writing(self) -> None:
        self.blocked = True

    def resume_writing(self) -> None:
        self.blocked = False
        self.active = True
        self._writable.wake()

    def set_reading(self, reading: bool) -> None:
        if reading != self._reading and not self.transport.is_closing():
            self._reading = reading
            if reading:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def reset(self) -> None:
        if not self.transport.is_closing():
            no_linger = struct.pack("ii", 1, 0)
            raw = self.transport.get_extra_info("socket")
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
            self.transport.abort()

    async def send(self, *parts: bytes | memoryview) -> None:
        """Write, and wait until the peer has taken most of it."""
        if self.transport.is_closing():
            raise ConnectionResetError
        self.transport.writelines(parts)
        self.active = True
        if self.blocked:
            await self._writable.wait(self.loop)

    async def send_stream(self, stream: Stream, chunked: bool) -> None:
        """A broken stream raises before the last chunk is written."""
        while data := await stream.read():
            self.body_sent += len(data)
            await (self.send(b"%x\r\n" % len(data), data, b"\r\n") if chunked else self.send(data))
        if chunked:
            await self.send(b"0\r\n\r\n")
