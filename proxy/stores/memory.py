"""Bodies in the proxy's own memory."""

import asyncio

from proxy.stores.chunks import CHUNK
from proxy.stores.entry import Entry
from proxy.stores.large import Chunks, LargeBody, Piece, Writer, new_body_id
from proxy.stores.store import Holders, Owner, Store


class MemoryStore(Store):
    errors, available, taking_stock = 0, True, False

    def __init__(self) -> None:
        self.holders = Holders()
        self._large: dict[int, list[bytes]] = {}

    async def start(self, owner: Owner) -> None:
        owner.stock_taken()

    async def get(self, entry: Entry) -> bytes | None:
        return entry.body

    def open(self, entry: Entry) -> LargeBody:
        return LargeBody(_Chunks(self._large, entry.body_id), entry.size)

    def writer(self, entry: Entry) -> Writer:
        self._large[body_id := new_body_id()] = []
        return Writer(_Chunks(self._large, body_id), body_id)

    def put(self, entry: Entry, body: bytes) -> None:
        if not entry.body_id:
            entry.body = body
            return
        self.holders.take(entry)
        if len(chunks := self._large[entry.body_id]) == 1:
            entry.body = chunks[0]

    def delete(self, entry: Entry, purging: bool) -> None:
        entry.body = None
        if entry.body_id and self.holders.let_go(entry):
            del self._large[entry.body_id]


class _Chunks(Chunks):
    def __init__(self, bodies: dict[int, list[bytes]], body_id: int) -> None:
        self._bodies, self._body_id = bodies, body_id
        self._chunks = bodies[body_id]

    async def read(self, blocks: range) -> Piece:
        number, start = divmod(blocks.start, CHUNK)
        if number and not start:
            await asyncio.sleep(0)  # A client that never blocks must not keep the others waiting.
        return memoryview(self._chunks[number])[start : start + len(blocks)]

    async def write(self, number: int, chunk: bytes) -> None:
        self._chunks.append(chunk)

    def discard(self) -> None:
        del self._bodies[self._body_id]

    def close(self) -> None:
        pass
