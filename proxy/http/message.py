"""Requests and responses as the cache sees them, whatever server they came through."""

from collections.abc import Callable
from http import HTTPStatus
from typing import Protocol

import msgspec

from proxy.rules.fields import Fields


class BrokenBody(Exception):
    """A body ended before it was whole. Whoever passes it on must break off too."""


class Stream(Protocol):
    async def read(self) -> bytes | memoryview:
        """The next piece; empty at the end. Raises BrokenBody."""

    def close(self) -> None:
        """The reader has gone."""


class Body(Stream, Protocol):
    """A stream from which a range can be taken."""

    def narrow(self, span: range) -> None:
        """Before the first read: give only these bytes."""


class Request(msgspec.Struct, eq=False):
    method: bytes
    target: bytes
    fields: Fields
    """End-to-end fields only."""
    client: bytes
    """The address of the connection's other end, which may be a proxy."""
    secure: bool = False
    """It came over TLS."""
    version: str = "1.1"
    body: Stream | None = None
    websocket: bool = False
    """If so, `body` is what the client sends after the handshake."""
    interim: Callable[[bytes], None] | None = None
    """Passes a 1xx response on."""
    has_absolute_target: bool = False
    """It named a whole URL, as a request to a forward proxy does."""
    key_cookies: bytes = b""
    """The origin gets these too. They are in the cache key, and so are not among `fields`."""
    signed_target: bytes = b""
    """Under `check_access` the origin gets this target, which still has any credentials."""


class Response(msgspec.Struct, eq=False):
    status: int
    head: bytes
    """The status line and the fields, without the empty line that ends them."""
    body: bytes | memoryview | Stream = b""
    sized: bool = True
    """False if the head does not tell where the body ends, which only a stream may leave open."""
    sent: Callable[[int], None] | None = None
    """To be called at its end, with the bytes of its body that were sent."""


def status_line(status: int, phrase: bytes | None = None) -> bytes:
    if phrase is None:
        phrase = HTTPStatus(status).phrase.encode()
    return b"HTTP/1.1 %d %b\r\n" % (status, phrase)


def own_response(status: int, text: str, cache_status: bytes) -> Response:
    """An answer that the proxy makes up itself."""
    body = f"{status} {HTTPStatus(status).phrase}: {text}\n".encode()
    fields = (
        b"Content-Type: text/plain; charset=utf-8\r\nContent-Length: %d\r\n"
        b"Cache-Control: no-store\r\nCache-Status: parsicache; %b\r\n" % (len(body), cache_status)
    )
    return Response(status, status_line(status) + fields, body)


def ending(version: str, keep_alive: bool) -> bytes:
    """A response's `Connection`, if it needs one, and the empty line."""
    if not keep_alive:
        return b"Connection: close\r\n\r\n"
    return b"Connection: keep-alive\r\n\r\n" if version == "1.0" else b"\r\n"
