"""What the operator says of an origin, and what one request asks of it."""

from dataclasses import dataclass

import msgspec

from proxy.http.message import Request
from proxy.rules.forwarding import SAFE_METHODS


@dataclass(frozen=True, slots=True)
class OriginSettings:
    servers: tuple[str, ...]
    health: str | None = None
    health_host: str | None = None
    health_interval: float = 2.0
    max_connections: int | None = None
    max_queued: int = 1024
    ca: str | None = None
    server_name: str | None = None


@dataclass(frozen=True, slots=True)
class Timeouts:
    connect: float
    head: float
    pause: float
    """Within an ordinary body."""
    stream_pause: float
    """Within a body that may be a feed, such as an event stream."""


class Outgoing(msgspec.Struct):
    request: Request
    host: bytes
    """If it is empty, each server gets its own name."""
    block: bytes
    """Its other fields."""
    timeouts: Timeouts
    fixed_host: bytes = b""
    """`host`, if the operator has chosen it. A visitor must never choose the name for TLS."""
    is_part: bool = False
    """Its bytes will be joined with earlier ones, so it should go to the server that sent those."""

    @property
    def repeatable(self) -> bool:
        """Sending it twice does no harm."""
        return self.request.method in SAFE_METHODS and self.request.body is None
