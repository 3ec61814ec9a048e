"""What an intermediary changes in the messages that it passes on (RFC 9110 §7.6).

Whatever names the site to the origin is either fixed by the configuration or part of the cache
key. A client's own `X-Forwarded-Host` and its kin are dropped: they would poison shared entries.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote_to_bytes, urljoin, urlsplit

from proxy.rules.fields import Fields, Line, folded, format_date, members

VIA = (b"Via", b"1.1 parsicache")
SAFE_METHODS = frozenset(
    {b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PROPFIND", b"REPORT", b"SEARCH", b"QUERY"}
)

_HOP_BY_HOP = frozenset(
    {b"connection", b"keep-alive", b"proxy-connection", b"te", b"transfer-encoding", b"upgrade"}
    | {b"trailer", b"proxy-authenticate", b"proxy-authentication-info", b"proxy-authorization"}
)
_SET_BY_US = frozenset(
    {b"host", b"expect", b"via", b"forwarded", b"x-real-ip", b"x-original-url", b"x-rewrite-url"}
)


@dataclass(frozen=True, slots=True)
class Site:
    """The origin, and how clients see it."""

    scheme: bytes
    authority: bytes
    base_path: bytes = b""
    preserve_host: bool = False
    public_scheme: bytes = b"http"

    @property
    def identity(self) -> str:
        """Entries stored under another identity must not be served. It names keys in Redis."""
        parts = (self.scheme, self.authority, self.base_path, self.public_scheme)
        return b" ".join((*parts, b"%d" % self.preserve_host)).decode()

    def escapes(self, target: bytes) -> bool:
        """Whether the origin might resolve `target` to somewhere outside the base path."""
        if not self.base_path:
            return False
        return b".." in re.split(rb"[/\\;]", unquote_to_bytes(target.partition(b"?")[0]))

    def url_key(self, target: bytes, request: Fields) -> bytes:
        """The target and, only if the origin gets to see it, the host."""
        if self.preserve_host:
            return b"%b %b" % (target, request.values.get(b"host", b"").lower())
        return target


def end_to_end(fields: Fields) -> Fields:
    return fields if _HOP_BY_HOP.isdisjoint(fields.values) else Fields(_end_to_end_lines(fields))


def _end_to_end_lines(fields: Fields) -> list[Line]:
    return fields.without(_hop_by_hop(fields.values.get(b"connection", b"")))


@lru_cache(64)
def _hop_by_hop(connection: bytes) -> frozenset[bytes]:
    """§7.6.1. Naming the length or the host in `Connection` does not remove them."""
    return _HOP_BY_HOP | set(members(connection.lower())) - {b"content-length", b"host"}


def request_lines(request: Fields, client: bytes, site: Site) -> list[Line]:
    """`request` has been through `end_to_end`."""
    values = request.values
    host = site.authority
    if site.preserve_host:
        host = values.get(b"host", b"").lower() or host
    lines = [(b"Host", host)]
    for line in request.lines:
        name = folded(line[0])
        if name not in _SET_BY_US and not name.startswith(b"x-forwarded-"):
            lines.append(line)
    lines.append((VIA[0], _appended(values.get(b"via"), VIA[1])))
    lines.append((b"X-Forwarded-For", _appended(values.get(b"x-forwarded-for"), client)))
    lines.append((b"X-Forwarded-Proto", site.public_scheme))
    if site.preserve_host:
        lines.append((b"X-Forwarded-Host", host))
    return lines


def response_fields(response: Fields, site: Site, now: float) -> Fields:
    lines = [*_end_to_end_lines(response), VIA]
    if b"date" not in response.values:  # §6.6.1
        lines.append((b"Date", format_date(int(now))))
    if b"location" in response.values:
        lines = [(n, _public(v, site) if n.lower() == b"location" else v) for n, v in lines]
    return Fields(lines)


def invalidated_targets(target: bytes, request: Fields, response: Fields, site: Site) -> set[bytes]:
    """RFC 9111 §4.4: the target, and the locations in the response that are on the same site."""
    targets = {target}
    ours = ("", site.authority.decode(), request.values.get(b"host", b"").decode("latin-1").lower())
    for name in (b"location", b"content-location"):
        try:
            reference = response.values[name]
            if name == b"content-location":  # `Location` has been made public already.
                reference = _public(reference, site)
            url = urlsplit(urljoin(target.decode("latin-1"), reference.decode("latin-1")))
        except (KeyError, ValueError):
            continue
        if url.netloc.lower() in ours:
            query = f"?{url.query}" if url.query else ""
            targets.add(f"{url.path or '/'}{query}".encode("latin-1"))
    return targets


def _public(location: bytes, site: Site) -> bytes:
    """A redirect to the origin's own address would lead clients around the proxy."""
    own = b"%b://%b" % (site.scheme, site.authority)
    path = location if site.preserve_host else location.removeprefix(own)
    if not path.startswith(site.base_path + b"/"):
        return location
    path = path.removeprefix(site.base_path)
    return location if path[1:2] in (b"/", b"\\") else path


def _appended(earlier: bytes | None, ours: bytes) -> bytes:
    return b"%b, %b" % (earlier, ours) if earlier else ours
