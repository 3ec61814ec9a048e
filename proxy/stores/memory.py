"""Bodies in the proxy's own memory."""

import asyncio

from proxy.backlog import Backlog, Charge
from proxy.stores.chunks import CHUNK
from proxy.stores.entry import Entry
from proxy.stores.large import BodyLost, Chunks, LargeBody, Piece, Writer, new_body_id
from proxy.stores.store import Holders, Owner, Store


class MemoryStore(Store):
    errors, available, taking_stock = 0, True, False

    def __init__(self, backlog: Backlog) -> None:
        self.holders = Holders()
        self.backlog = backlog
        self.bodies: dict[int, _Body] = {}
        """The large ones, by id."""
        self.only_copies = 0
        """The bytes of evicted bodies whose readers cannot get the rest from the origin."""

    @property
    def takes_large_bodies(self) -> bool:
        """Each would evict others, which may be being read too, until downloads had to be cut."""
        return self.only_copies <= self.backlog.size // 2

    async def start(self, owner: Owner) -> None:
        owner.stock_taken()

    async def get(self, entry: Entry) -> bytes | None:
        return entry.body

    def open(self, entry: Entry) -> LargeBody:
        return LargeBody(self.bodies[entry.body_id].opened(), entry.size)

    def writer(self, entry: Entry) -> Writer:
        body = _Body(self, new_body_id(), has_validator=bool(entry.version))
        self.bodies[body.id] = body
        return Writer(body.opened(), body.id)

    def put(self, entry: Entry, body: bytes) -> None:
        if not entry.body_id:
            entry.body = body
            return
        self.holders.take(entry)
        if len(chunks := self.bodies[entry.body_id].chunks) == 1:
            entry.body = chunks[0]

    def delete(self, entry: Entry, purging: bool) -> None:
        entry.body = None
        if entry.body_id and self.holders.let_go(entry):
            self.bodies[entry.body_id].discard()


class _Body(Chunks):
    """Once it has no entry, it stays for its readers, and counts as backlog."""

    __slots__ = ("_charge", "_has_validator", "_store", "_users", "chunks", "id")

    def __init__(self, store: MemoryStore, body_id: int, has_validator: bool) -> None:
        self.id = body_id
        self.chunks: list[bytes] = []
        self._store, self._has_validator = store, has_validator
        self._users = 0
        self._charge = Charge(store.backlog)

    def opened(self) -> "_Body":
        self._users += 1
        return self

    async def read(self, blocks: range) -> Piece:
        number, start = divmod(blocks.start, CHUNK)
        if number and not start:
            await asyncio.sleep(0)  # A client that never blocks must not keep the others waiting.
        if not self.chunks:
            raise BodyLost("the body was evicted, and memory is short")
        return memoryview(self.chunks[number])[start : start + len(blocks)]

    async def write(self, number: int, chunk: bytes) -> None:
        self.chunks.append(chunk)

    def discard(self) -> None:
        store, size = self._store, sum(map(len, self.chunks))
        del store.bodies[self.id]
        if self._users and size:
            if self._has_validator:
                store.backlog.spare_copies[self] = None
            else:
                store.only_copies += size
            self._charge.set(size)

    def close(self) -> None:
        self._users -= 1
        if not self._users and self._charge.size:
            self.shed()

    def shed(self) -> None:
        if self._has_validator:
            del self._store.backlog.spare_copies[self]
        else:
            self._store.only_copies -= self._charge.size
        self.chunks.clear()
        self._charge.set(0)
