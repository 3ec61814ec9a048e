"""Where a body ends (RFC 9112 §6, §7). A decoder is fed bytes as they come, and does no I/O."""

import re
from enum import Enum, auto
from typing import Protocol

from proxy.http.heads import Malformed
from proxy.limits import MAX_HEAD

MAX_CHUNK_LINE = 4096
_LONGEST_SIZE_LINE = 20
"""Without an extension."""

# Parsers disagree on whether a bare LF ends an extension, so only a line without one may have it.
_CHUNK_LINE = re.compile(rb"0*([0-9A-Fa-f]{1,15})[ \t]*(?:;[^\x00-\x08\x0a-\x1f\x7f]*\r|\r?)\n")
_TRAILER_LINE = re.compile(rb"[^\x00-\x20:]+:[^\x00\r\n]*\r?\n")


class Decoder(Protocol):
    def feed(self, data: bytes) -> tuple[bytes, bytes | None]:
        """The body's part of `data`, and what follows the body, or None if it has not ended.

        Raises Malformed.
        """


class Counted:
    """A body of a declared length."""

    def __init__(self, length: int) -> None:
        self._left = length

    def feed(self, data: bytes) -> tuple[bytes, bytes | None]:
        left = self._left
        if len(data) < left:
            self._left -= len(data)
            return data, None
        return data[:left], data[left:]


class UntilClose:
    def feed(self, data: bytes) -> tuple[bytes, bytes | None]:
        return data, None


class _Next(Enum):
    SIZE = auto()
    END_OF_CHUNK = auto()
    TRAILER = auto()


class Chunked:
    """Extensions and trailers are dropped."""

    def __init__(self) -> None:
        self._next = _Next.SIZE
        self._left = 0
        self._partial_line = bytearray()
        self._line_ending = b"\r\n"
        self._trailer_size = 0

    def feed(self, data: bytes) -> tuple[bytes, bytes | None]:
        pieces, at, partial = [], 0, self._partial_line
        while at < len(data):
            if self._left:
                pieces.append(piece := data[at : at + self._left])
                at, self._left = at + len(piece), self._left - len(piece)
                continue
            end = data.find(b"\n", at) + 1
            limit = MAX_HEAD - self._trailer_size if self._next is _Next.TRAILER else MAX_CHUNK_LINE
            if len(partial) + (end or len(data)) - at > limit:
                raise Malformed("a chunk's size line, or the trailer, is too long")
            if not end:
                partial += data[at:]
                break
            line = bytes(partial) + data[at:end]
            partial.clear()
            if self._take_line(line):
                return b"".join(pieces), data[end:]
            at = end
        return b"".join(pieces), None

    def _take_line(self, line: bytes) -> bool:
        """Whether it is the body's last."""
        if self._next is _Next.SIZE:
            if (size := _CHUNK_LINE.fullmatch(line)) is None:
                raise Malformed("a chunk's size is malformed")
            self._left = int(size[1], 16)
            self._line_ending = b"\r\n" if line.endswith(b"\r\n") else b"\n"
            self._next = _Next.END_OF_CHUNK if self._left else _Next.TRAILER
        elif line in (b"\r\n", self._line_ending):
            if self._next is _Next.TRAILER:
                return True
            self._next = _Next.SIZE
        elif self._next is _Next.TRAILER and _TRAILER_LINE.fullmatch(line):
            self._trailer_size += len(line)
        else:
            raise Malformed("a chunk does not end where its size says, or the trailer is malformed")
        return False


class ChunkedOnce(Chunked):
    """For a head that says `chunked` twice, as stacked middleware makes it, and means it once."""

    def __init__(self) -> None:
        super().__init__()
        self._start = b""

    def feed(self, data: bytes) -> tuple[bytes, bytes | None]:
        piece, rest = super().feed(data)
        if len(self._start) < _LONGEST_SIZE_LINE:
            self._start += piece[:_LONGEST_SIZE_LINE]
            if _CHUNK_LINE.match(self._start):
                raise Malformed("it is in chunks twice over")
        return piece, rest
