"""What an intermediary changes in the messages that it passes on (RFC 9110 §7.6).

Whatever names the site to the origin is either fixed by the configuration or part of the cache
key. `X-Forwarded-Host` and its kin are dropped unless a trusted proxy has sent them: they would
poison shared entries.
"""

import re
from functools import partial
from urllib.parse import unquote_to_bytes, urljoin, urlsplit

from proxy.rules.fields import Fields, format_date, members
from proxy.rules.locations import public_location
from proxy.rules.memo import memoized
from proxy.rules.names import HOP_BY_HOP, HOP_BY_HOP_NAMES, SET_BY_US, TAG_FIELDS, kind_of
from proxy.rules.senders import Sender
from proxy.rules.sites import Site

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


def response_fields(
    response: Fields, site: Site, host: bytes, preserve_host: bool, now: float
) -> Fields:
    """`host` is the `Host` that the origin got, if that was not its own name."""
    values = response.values
    hop_by_hop = _hop_by_hop(values.get(b"connection", b""))
    block = response.block_without(hop_by_hop.__contains__) + VIA_LINE
    if b"date" not in values:  # §6.6.1
        block += b"Date: %b\r\n" % format_date(int(now))
    response = Fields.of_block(block)
    if b"location" not in response.values:
        return response
    public = partial(public_location, site=site, host=host, preserve_host=preserve_host)
    return Fields.of_lines(
        (name, public(value) if name.lower() == b"location" else value)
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
                reference = public_location(reference, site, b"", preserve_host=False)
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
