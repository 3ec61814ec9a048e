"""Bodies in the proxy's own memory."""

import math
from collections.abc import Callable

from policies.tables.sharded import Sharded
from proxy.rules.reasons import Reason
from proxy.stores.entry import Entry
from proxy.stores.store import Owner


class MemoryStore:
    available = local = True

    def __init__(self) -> None:
        self.errors = 0
        self._bodies = Sharded[int, bytes]()
        self.peek: Callable[[int], bytes | None] = self._bodies.get

    def __len__(self) -> int:
        return len(self._bodies)

    async def start(self, owner: Owner) -> None:
        owner.stock_taken()

    async def close(self) -> None:
        pass

    async def get(self, entry: Entry) -> bytes | None:
        return self.peek(entry.stamp)

    def kept_until(self, entry: Entry) -> float:
        return math.inf

    def refusal(self, size: int) -> Reason | None:
        return None

    def put(self, entry: Entry, body: bytes) -> None:
        self._bodies[entry.stamp] = body

    def delete(self, entry: Entry, purging: bool) -> None:
        del self._bodies[entry.stamp]

    def amend(self, entry: Entry) -> None:
        pass

    def seal(self) -> None:
        pass

    def purge_began(self) -> None:
        pass

    async def settle(self) -> bool:
        return True
