"""The proxy's bounds. Those in `Limits` are options; the rest are fixed."""

from dataclasses import dataclass

from proxy.backlog import Backlog

MAX_TARGET = 16 * 1024
MAX_HEAD = 64 * 1024
"""A request's or a response's first line and fields together."""
MAX_REQUEST_FIELDS, MAX_RESPONSE_FIELDS = 256, 1024
MAX_FIELD = 48 * 1024
"""A request's field, with its repeats. Cookies and Kerberos tokens can come near this."""
MAX_LIST_FIELD = 16 * 1024
"""The same for one that the proxy takes apart, other than `Cookie`."""
MAX_VARIANTS = 32
MAX_WAITERS = 4096
"""Requests that may share one fetch."""
MAX_PIPELINED = 32
MAX_REFUSED = 256
"""Connections beyond `max_connections` that are being told so."""
MAX_UNATTENDED = 256
"""Fetches that go on although no client waits for them."""
STREAM_WINDOW = 256 * 1024
"""How far the sender of a body may run ahead of its reader."""
LEAN_WINDOW = 32 * 1024
"""The same while memory is tight."""
MAX_SMALL_BODY = 256 * 1024
"""A body up to this size is handled whole. A larger one is streamed. Part of the stored formats."""
SLICE = 2**20
"""A large object that is asked for in ranges is cached in slices of this size. Likewise."""
MOST_HELD = 2 * SLICE
"""What a large body has in memory while it arrives, about."""
MAX_OBJECT_IN_MEMORY = 16 * 2**20
FREE_METADATA = 1024
"""An entry's URL, fields and tags count against a capacity in bytes only beyond this."""
TUNNEL_IDLE = 3600.0
"""Also how long an event stream may pause, unless `stream_timeout` is set."""


@dataclass(frozen=True, slots=True)
class Limits:
    max_object_size: int | None = None
    """None leaves it to the store and the capacity."""
    max_buffered: int = 256 * 2**20
    max_entries: int | None = None
    """None leaves it to the store and the capacity."""
    max_connections: int = 10_000
    client_timeout: float = 30.0
    connect_timeout: float = 5.0
    origin_timeout: float = 30.0
    stream_timeout: float | None = None
    drain_timeout: float = 25.0


class Buffers:
    """The bytes of bodies held in memory on their way into the store.

    Those that wait for a peer are counted apart, so that slow clients cannot stop all storing.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self.backlog = Backlog(limit)

    def resize(self, limit: int) -> None:
        self.limit = limit
        self.backlog.resize(limit)

    def has_room(self, size: int) -> bool:
        return self.used + size <= self.limit

    def take(self, size: int) -> None:
        """For bytes that are held whether or not there is room."""
        self.used += size

    def reserve(self, size: int) -> bool:
        if not self.has_room(size):
            return False
        self.used += size
        return True

    def release(self, size: int) -> None:
        self.used -= size


def metadata_limit(max_entries: int) -> int:
    """The memory that entries may take without their bodies. A usual one takes half its share."""
    return max(16 * 2**20, max_entries * 2048)
