"""The plain form of a body that the proxy has compressed."""

import asyncio
import sys
import zlib

from proxy.backlog import Backlog, Charge
from proxy.http.message import Body, BrokenBody
from proxy.pipeline.fetching.compressing import GZIP_FORMAT

PIECE = 64 * 1024
"""So many bytes are made at a time. Other requests get their turn in between."""


def decompressed(body: bytes | Body, size: int | None, backlog: Backlog) -> bytes | Body:
    """`size` is that of the plain body, if it is known."""
    if isinstance(body, bytes) and size is not None and size <= PIECE:
        return zlib.decompress(body, GZIP_FORMAT)
    return _Decompressor(body, size, backlog)


class _Decompressor:
    def __init__(self, source: bytes | Body, size: int | None, backlog: Backlog) -> None:
        self._source = None if isinstance(source, bytes) else source
        self._unread = memoryview(source if isinstance(source, bytes) else b"")
        self._zlib = zlib.decompressobj(GZIP_FORMAT)
        self._size, self._position, self._wanted = size, 0, range(sys.maxsize)
        self._charge = Charge(backlog)
        self._charge.set(PIECE + len(self._unread))

    def narrow(self, span: range) -> None:
        self._wanted = span

    async def read(self) -> bytes:
        while self._position < self._wanted.stop and (piece := await self._next_piece()):
            start, self._position = self._position, self._position + len(piece)
            if self._position == self._size:  # A fetch stores its response before it ends.
                await self._next_piece()
            if self._position > self._wanted.start:
                return piece[max(0, self._wanted.start - start) : self._wanted.stop - start]
        return b""

    def close(self) -> None:
        self._charge.set(0)
        if self._source is not None:
            self._source.close()

    async def _next_piece(self) -> bytes:
        """Empty once the source has ended."""
        await asyncio.sleep(0)
        while True:
            if not self._unread and self._source is not None:
                self._unread = memoryview(await self._source.read())
                self._charge.set(PIECE + len(self._unread))
            taken = self._unread[:PIECE]
            try:
                piece = self._zlib.decompress(taken, PIECE)
            except zlib.error as error:
                raise BrokenBody(f"the stored body is damaged: {error}") from None
            left = 0 if self._zlib.eof else len(self._zlib.unconsumed_tail)
            self._unread = self._unread[len(taken) - left :]
            if piece or (not taken and self._zlib.eof):
                return piece
            if not taken:
                raise BrokenBody("the stored body is cut short")
