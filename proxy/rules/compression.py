"""Which responses the proxy may compress, and how their heads change (RFC 9110 §7.7, §8.4)."""

import re

import msgspec

from proxy.rules.control import response_directives
from proxy.rules.fields import Directives, Fields, directives, members
from proxy.rules.memo import memoized
from proxy.rules.shaping import shaped_encoding
from proxy.rules.vary import Names

_TEXT = re.compile(
    rb"(?:text/(?!event-stream)[\w.+-]++|[a-z]++/[\w.+-]+\+(?:json|xml)"
    rb"|application/(?:x-)?(?:javascript|ecmascript|json|ndjson|xml|yaml|toml))[ \t]*+(?:;|\Z)"
)
_OF_THE_PLAIN_BYTES = frozenset(
    {b"content-length", b"content-md5", b"content-digest", b"repr-digest", b"digest"}
)


class Original(msgspec.Struct, array_like=True, gc=False):
    """What a response was before the proxy compressed it. Part of the stored format."""

    size: int | None
    """None until all of it has come."""
    had_strong_etag: bool


def is_compressible(response: Fields) -> bool:
    values = response.values
    return (
        _is_text(values.get(b"content-type", b""))
        and b"content-encoding" not in values
        and b"no-transform" not in directives(values.get(b"cache-control", b""))
        and b"no-transform" not in response_directives(response)[0]
    )


def takes_compressed(accept_encoding: bytes | None, wants: Directives) -> bool:
    """Whether a request for a whole response may be given what the proxy has compressed."""
    return b"no-transform" not in wants and _accepts_gzip(accept_encoding or b"")


def has_strong_etag(response: Fields) -> bool:
    return not response.values.get(b"etag", b"W/").startswith(b"W/")


def as_compressed(response: Fields) -> Fields:
    """Its two forms differ in their bytes, so their common `ETag` is weak."""
    added = [(b"Content-Encoding", b"gzip")]
    if b"accept-encoding" not in members(response.values.get(b"vary", b"").lower()):
        added.append((b"Vary", b"Accept-Encoding"))
    if has_strong_etag(response):
        response = response.changed({b"etag": b"W/" + response.values[b"etag"]})
    return Fields.of_lines(response.without(_OF_THE_PLAIN_BYTES).lines + added)


def plain_head(head: bytes) -> bytes:
    """For a client that does not take gzip."""
    return head.replace(b"\nContent-Encoding: gzip\r\n", b"\n", 1)


def as_received(head: bytes, original: Original) -> Fields:
    """The origin knows its response only by its own `ETag`."""
    fields = Fields.of_head(plain_head(head))
    if original.had_strong_etag:
        return fields.changed({b"etag": fields.values[b"etag"].removeprefix(b"W/")})
    return fields


def for_any_coding(vary: Names) -> Names:
    """One compressed entry serves every client."""
    return tuple(name for name in vary if name != b"accept-encoding")


@memoized
def _is_text(content_type: bytes) -> bool:
    return _TEXT.match(content_type.lower()) is not None


@memoized
def _accepts_gzip(accept_encoding: bytes) -> bool:
    return shaped_encoding(accept_encoding, (b"gzip",)) == b"gzip"
