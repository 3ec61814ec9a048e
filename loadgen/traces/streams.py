"""Bytes from a file, whatever it is compressed with."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from policies.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_NESTING = 4
"""Layers of compression and archives around one file."""
SAMPLE = 64 * 1024

Opener = Callable[..., Any]

COMPRESSIONS: dict[str, tuple[bytes, Opener]] = {
    ".gz": (rb"\x1f\x8b\x08", gzip.open),
    ".xz": (rb"\xfd7zXZ\x00", lzma.open),
    ".zst": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open),
    ".bz2": (rb"BZh[1-9]1AY", bz2.open),
}


class Source:
    """A stream whose start can be looked at before it is read."""

    def __init__(self, name: str, stream: IO[bytes], depth: int = 0) -> None:
        if depth > MAX_NESTING:
            raise InputError(
                f"{name} is nested in more than {MAX_NESTING} archives; unpack it first"
            )
        self.name, self.depth, self.stream = name, depth, stream
        self.sample = stream.read(SAMPLE)
        self._unread = self.sample

    def read(self, size: int = -1) -> bytes:
        if not self._unread:
            return self.stream.read(size)
        if size < 0:
            data, self._unread = self._unread + self.stream.read(), b""
        else:
            data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def seekable(self) -> bool:
        return False

    @property
    def is_zip(self) -> bool:
        return self.sample.startswith((b"PK\x03\x04", b"PK\x05\x06"))

    @property
    def is_plain_file(self) -> bool:
        return isinstance(self.stream, io.BufferedReader) and self.stream.seekable()

    def decompressed(self) -> "Source":
        for magic, opener in COMPRESSIONS.values():
            if re.match(magic, self.sample):
                return Source(self.name, opener(self, "rb"), self.depth + 1).decompressed()
        return self


@contextlib.contextmanager
def explaining(name: str) -> Iterator[None]:
    """Turn the ways in which reading fails into one message."""
    try:
        yield
    except EOFError as error:
        raise InputError(f"{name} is cut off: its compressed data ends too soon") from error
    except (
        gzip.BadGzipFile,
        lzma.LZMAError,
        zlib.error,
        zstd.ZstdError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{name} is cut off or damaged: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read trace {name}: {error.strerror or error}") from error
