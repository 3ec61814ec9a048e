"""The memory tier: the bodies last read from disk or Redis, so that hot hits need not wait."""

from collections import OrderedDict

from proxy.stores.entry import Entry

OVERHEAD = 256
"""About what it takes to keep one body, beyond its bytes."""
LARGEST_SHARE = 16
"""No body takes more than one part in so many."""


class MemoryTier:
    """It holds copies only, so what it drops is no eviction. The least recently used go first."""

    def __init__(self, size: int) -> None:
        self.used = 0
        self.size = size
        self._bodies: OrderedDict[int, tuple[Entry, bytes]] = OrderedDict()

    def peek(self, entry: Entry) -> bytes | None:
        if (kept := self._bodies.get(entry.stamp)) is None:
            return None
        self._bodies.move_to_end(entry.stamp)
        return kept[1]

    def keep(self, entry: Entry, body: bytes) -> None:
        weight = entry.size + OVERHEAD
        if entry.stamp in self._bodies or weight * LARGEST_SHARE > self.size:
            return
        self._bodies[entry.stamp] = entry, body
        self.used += weight
        while self.used > self.size:
            oldest, _ = next(iter(self._bodies.values()))
            self.discard(oldest)

    def discard(self, entry: Entry) -> None:
        if self._bodies.pop(entry.stamp, None) is not None:
            self.used -= entry.size + OVERHEAD
