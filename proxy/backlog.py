"""The count of the bytes that wait in memory for a client or an origin.

A peer decides how long these stay, so they are all counted in one place: unsent responses, unread
requests, bodies between two sockets, and evicted bodies that are still being read.
`proxy/server/shedding.py` acts when there are too many.
"""

from collections.abc import Callable
from typing import Any, Protocol

LEAST_SIZE = 16 * 2**20
CONNECTION_ALLOWANCE = 64 * 1024
"""Each open connection adds this much to the limit. One that holds no more is never closed."""


class Holder(Protocol):
    def shed(self) -> None:
        """Give up what it holds."""


class Writable(Protocol):
    def write(self, data: bytes, /) -> None: ...

    def is_closing(self) -> bool: ...


class Backlog:
    def __init__(self, size: int) -> None:
        self.used = self.connections = 0
        self.is_tight = False
        """Over half of its size is used, so bodies are to move in small pieces."""
        self.on_full: Callable[[], None] = lambda: None
        self.spare_copies: dict[Holder, None] = {}
        """Evicted bodies whose readers can get the rest from the origin, the oldest first."""
        self.stalled: dict[Holder, None] = {}
        """Connections over their allowance. The first has gone longest without progress."""
        self.deferred_readers: list[Any] = []
        self.deferred_writes: list[tuple[Writable, bytes]] | None = None
        """Both are small, and wait for less than a turn; see `proxy/http/batching.py`."""
        self._references: dict[int, int] = {}
        self.resize(size)

    def resize(self, size: int) -> None:
        self.size = max(size, LEAST_SIZE)

    @property
    def limit(self) -> int:
        return self.size + self.connections * CONNECTION_ALLOWANCE

    @property
    def excess(self) -> int:
        """Shedding takes a moment, so it begins a little below the limit."""
        return self.used - (self.limit - self.size // 8)

    @property
    def is_full(self) -> bool:
        return self.excess > 0

    def add(self, size: int) -> None:
        self.used += size
        self.is_tight = self.used > self.size // 2
        if self.is_tight and size > 0 and self.is_full:
            self.on_full()

    def hold(self, data: bytes) -> None:
        """However many connections send the very same object, it takes memory once."""
        count = self._references[id(data)] = self._references.get(id(data), 0) + 1
        if count == 1:
            self.add(len(data))

    def let_go(self, data: bytes) -> None:
        self._references[id(data)] -= 1
        if not self._references[id(data)]:
            del self._references[id(data)]
            self.add(-len(data))


class Charge:
    """One object's part of the backlog. It ends with that object, as its memory does."""

    __slots__ = ("_backlog", "size")

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self.size = 0

    def set(self, size: int) -> None:
        if change := size - self.size:
            self.size = size
            self._backlog.add(change)

    def __del__(self) -> None:
        if self.size:
            self._backlog.add(-self.size)
