"""What an intermediary changes in the messages that it passes on (RFC 9110 §7.6).

Whatever names the site to the origin is either fixed by the configuration or part of the cache
key. `X-Forwarded-Host` and its kin are dropped unless a trusted proxy has sent them: they would
poison shared entries.
"""

import re
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes, urljoin, urlsplit

from proxy.rules.fields import Fields, format_date, members
from proxy.rules.memo import memoized
from proxy.rules.names import HOP_BY_HOP, HOP_BY_HOP_NAMES, SET_BY_US, TAG_FIELDS, kind_of
from proxy.rules.senders import Sender

_VIA = b"1.1 parsicache"
VIA_LINE = b"Via: %b\r\n" % _VIA
SAFE_METHODS = frozenset(
    {b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PROPFIND", b"REPORT", b"SEARCH", b"QUERY"}
)

FRAMING_FIELDS = HOP_BY_HOP_NAMES - {b"proxy-authorization"} | {b"content-length", b"expect"}
"""The proxy's own business, which no route may set."""
# §7.6.1 forbids naming a field in `Connection` that is meant for every recipient. If these could be
# removed so, a visitor could pass for the proxy in front, or a private page for a public one.
_NEVER_HOP_BY_HOP = frozenset(
    {b"content-length", b"host", b"forwarded", b"x-real-ip"}
    | {b"cache-control", b"cdn-cache-control", b"expires", b"set-cookie", b"set-cookie2", b"vary"}
    | {b"content-encoding", b"content-range", b"age", b"date", b"pragma"}
    | set(TAG_FIELDS)
)
# Some servers end a path at any white space, that of Latin-1 too, or look for ? and # once decoded.
_DOT_DOT = re.compile(rb"[/\\;]\.\.(?:[/\\;?#\x00-\x20\x85\xa0]|\Z)")


@dataclass(frozen=True, slots=True)
class Site:
    """One server of an origin, as its URL names it."""

    scheme: bytes
    authority: bytes
    base_path: bytes = b""

    @classmethod
    def of_url(cls, text: str) -> "Site":
        url = urlsplit(text)
        if url.scheme == "unix":
            return cls(b"http", b"localhost")
        return cls(url.scheme.encode(), url.netloc.lower().encode(), url.path.rstrip("/").encode())


def leaves_base_path(target: bytes) -> bool:
    """Whether an origin might resolve `target` to somewhere above the path put before it."""
    return _DOT_DOT.search(unquote_to_bytes(target.partition(b"?")[0])) is not None


def end_to_end(fields: Fields) -> Fields:
    if not fields.kinds & HOP_BY_HOP:
        return fields
    return fields.without(_hop_by_hop(fields.values.get(b"connection", b"")))


@memoized
def _hop_by_hop(connection: bytes) -> frozenset[bytes]:
    """§7.6.1"""
    named = set(members(connection.lower())) - _NEVER_HOP_BY_HOP
    return HOP_BY_HOP_NAMES | {name for name in named if not name.startswith(b"x-forwarded-")}


def names_other_fields(connection: bytes) -> bool:
    """Whether a `Connection` makes fields hop-by-hop that are not so anyway."""
    return bool(_hop_by_hop(connection) - HOP_BY_HOP_NAMES - {b"close"})


def own_lines(request: Fields) -> bytes:
    """The client's lines that the origin gets. `request` has been through `end_to_end`."""
    return request.block_without(_is_set_by_us)


def request_block(own: bytes, request: Fields, sender: Sender, preserve_host: bool) -> bytes:
    """All but `Host`, which may depend on the server. Of `request`, only `Via` is read."""
    via, names_host = request.values.get(b"via"), preserve_host and not sender.host_is_believed
    return b"%bVia: %b\r\nX-Forwarded-For: %b\r\n%bX-Forwarded-Proto: %b\r\n%b%b" % (
        own,
        b"%b, %b" % (via, _VIA) if via else _VIA,
        sender.claimed_chain or sender.address,
        b"" if sender.claimed_chain else b"X-Real-IP: %b\r\n" % sender.address,
        sender.scheme,
        sender.believed,
        b"X-Forwarded-Host: %b\r\n" % sender.host if names_host and sender.host else b"",
    )


def response_fields(response: Fields, site: Site, preserve_host: bool, now: float) -> Fields:
    values = response.values
    hop_by_hop = _hop_by_hop(values.get(b"connection", b""))
    block = response.block_without(hop_by_hop.__contains__) + VIA_LINE
    if b"date" not in values:  # §6.6.1
        block += b"Date: %b\r\n" % format_date(int(now))
    response = Fields.of_block(block)
    if b"location" not in response.values:
        return response
    return Fields.of_lines(
        (name, _public(value, site, preserve_host) if name.lower() == b"location" else value)
        for name, value in response.lines
    )


def named_targets(target: bytes, host: bytes, response: Fields, site: Site) -> set[bytes]:
    """RFC 9111 §4.4: the locations in a response that are on the same site as its request."""
    targets = set()
    ours = ("", site.authority.decode(), host.decode("latin-1"))
    for name in (b"location", b"content-location"):
        try:
            reference = response.values[name]
            if name == b"content-location":  # `Location` has been made public already.
                reference = _public(reference, site, preserve_host=False)
            url = urlsplit(urljoin(target.decode("latin-1"), reference.decode("latin-1")))
        except (KeyError, ValueError):
            continue
        if url.netloc.lower() in ours:
            query = f"?{url.query}" if url.query else ""
            targets.add(f"{url.path or '/'}{query}".encode("latin-1"))
    return targets


@memoized
def _is_set_by_us(name: bytes) -> int:
    return kind_of(name) & SET_BY_US


def _public(location: bytes, site: Site, preserve_host: bool) -> bytes:
    """A redirect to the origin's own address would lead clients around the proxy."""
    own = b"%b://%b" % (site.scheme, site.authority)
    path = location if preserve_host else location.removeprefix(own)
    if not path.startswith(site.base_path + b"/"):
        return location
    path = path.removeprefix(site.base_path)
    return location if path[1:2] in (b"/", b"\\") else path
