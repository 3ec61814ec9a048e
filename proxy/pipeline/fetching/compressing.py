"""Compressing a response on its way into the cache."""

import asyncio
import zlib

from msgspec.structs import replace

from proxy.backlog import Backlog, Charge
from proxy.http.pipe import Pipe
from proxy.pipeline.fetching.origin_request import Fetched
from proxy.pipeline.transaction import Transaction
from proxy.rules import compression
from proxy.rules.compression import Original
from proxy.rules.names import PERSONAL
from proxy.stores.entry import stored_head

LEVEL = 6
GZIP_FORMAT = 31
MAX_ON_THE_LOOP = 16 * 1024
"""So many bytes take less time to compress than to hand to a thread and back."""
MAX_COMPRESSED = 64 * 2**20
"""Plain bytes. A range of a compressed entry costs decompressing all that is before it."""
_ZLIB_MEMORY = 272 * 1024


class Compressor:
    """It gives out all that has come so far, so a page that is sent in parts still is."""

    def __init__(self, source: Pipe, original: Original, backlog: Backlog) -> None:
        self._source, self._original = source, original
        self._zlib = zlib.compressobj(LEVEL, wbits=GZIP_FORMAT)
        self._charge = Charge(backlog)
        self._charge.set(_ZLIB_MEMORY)
        self.plain_size, self._has_ended = 0, False

    async def read(self) -> bytes:
        if self._has_ended:
            return b""
        piece = await self._source.read()
        self.plain_size += len(piece)
        if self._source.is_spent:
            self._original.size, self._has_ended = self.plain_size, True
        if len(piece) <= MAX_ON_THE_LOOP:
            return self._compressed(piece)
        return await asyncio.to_thread(self._compressed, piece)

    def _compressed(self, piece: bytes) -> bytes:
        ending = zlib.Z_FINISH if self._has_ended else zlib.Z_SYNC_FLUSH
        return self._zlib.compress(piece) + self._zlib.flush(ending)


async def compress(
    fetched: Fetched, asked: Transaction, pipe: Pipe, backlog: Backlog
) -> Compressor | None:
    """Change `fetched` and its entry, if it is to be compressed. Gives its body, unless whole."""
    compressor = None
    if _is_wanted(fetched, asked) and not backlog.is_tight:
        original = Original(fetched.length, compression.has_strong_etag(fetched.fields))
        compressor = Compressor(pipe, original, backlog)
        if fetched.whole is None:
            fetched.original, fetched.length = original, None
        else:
            body, compressor = await compressor.read(), None
            if len(body) < len(fetched.whole):
                fetched.original, fetched.whole, fetched.length = original, body, len(body)
    if fetched.original is not None and (entry := fetched.entry) is not None:
        head = stored_head(fetched.status_line, compression.as_compressed(fetched.fields))
        fetched.entry = replace(entry, head_values=head, version=b"", original=fetched.original)
        fetched.entry.vary_on(compression.for_any_coding(entry.vary), asked.request.fields)
    return compressor


def _is_wanted(fetched: Fetched, asked: Transaction) -> bool:
    entry, route = fetched.entry, asked.route
    if entry is None or fetched.validated or fetched.status == 204:
        return False
    if asked.slice_number is not None or b"range" in asked.request.fields.values:
        return False
    if asked.traits & PERSONAL and not entry.freshness.has_lifetime:
        return False  # It may be one visitor's page, whose compressed size would betray secrets.
    fits = (fetched.length or 0) <= min(route.max_object_size, MAX_COMPRESSED)
    return fits and compression.is_compressible(fetched.fields)
