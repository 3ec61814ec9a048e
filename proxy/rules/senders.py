"""Who sent a request, and to which host, as far as the proxies in front of us can be believed."""

import re
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address

import msgspec

from proxy.rules.fields import Fields, render
from proxy.rules.memo import Memo, memoized
from proxy.rules.names import OTHER_FORWARDED, kind_of

Networks = tuple[IPv4Network | IPv6Network, ...]

_MAX_HOPS = 32
_HOST = re.compile(rb"[\w.:\[\]-]{1,255}")
_ADDRESS = re.compile(rb"\[([0-9A-Fa-f:.]+)\](?::\w+)?|([\d.]+):\w+|([0-9A-Fa-f:.]+)")
_BYTE, _GROUP = rb"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)", rb"(?:[1-9a-f][0-9a-f]{0,3}|0(?!:0))"
_is_plain = re.compile(rb"%b(?:\.%b){3}|%b(?::%b){7}" % (_BYTE, _BYTE, _GROUP, _GROUP)).fullmatch
"""Most visitors' addresses are spelled as `ipaddress` would, which takes far longer to say so."""


class Sender(msgspec.Struct, gc=False):
    address: bytes
    scheme: bytes
    host: bytes
    """In lower case, with its port."""
    claimed_chain: bytes = b""
    """If no proxy is trusted, the origin gets the client's claims too, with its address last."""
    believed: bytes = b""
    """A trusted proxy's other `X-Forwarded-*`. The origin gets them, so they are in the key."""
    host_is_believed: bool = False
    """`host` is a trusted proxy's word, and is among `believed`."""


class _Hop(msgspec.Struct, gc=False):
    """What one proxy says of the connection that it accepted."""

    address: bytes
    scheme: bytes = b""
    host: bytes = b""


class Addresses:
    """A set of networks, in which addresses are looked up by their text."""

    def __init__(self, networks: Networks) -> None:
        self.networks = networks
        self.has = Memo(self._has, 1024).__getitem__

    def __bool__(self) -> bool:
        return bool(self.networks)

    def _has(self, text: bytes) -> bool:
        plain = _plain_address(text.partition(b"%")[0])
        return plain is not None and any(ip_address(plain.decode()) in n for n in self.networks)


def sender_of(fields: Fields, peer: bytes, scheme: bytes, trusted: Addresses) -> Sender:
    """`scheme` holds unless a trusted proxy names another."""
    host = fields.values.get(b"host", b"").lower()
    if not trusted.networks:
        claimed = fields.values.get(b"x-forwarded-for")
        return Sender(peer, scheme, host, b"%b, %b" % (claimed, peer) if claimed else peer)
    if not trusted.has(peer):
        return Sender(peer, scheme, host)
    edge, believed = _outermost_believed(fields.values, peer, trusted), b""
    if fields.kinds & OTHER_FORWARDED:
        names = [name for name in fields.values if _is_other_forwarded(name)]
        believed = render(sorted([(name.title(), fields.values[name]) for name in names]))
    if names_host := bool(edge.host and _HOST.fullmatch(edge.host)):
        host = edge.host.lower()
        believed += b"X-Forwarded-Host: %b\r\n" % host
    scheme = edge.scheme.lower() if edge.scheme.lower() in (b"http", b"https") else scheme
    return Sender(edge.address, scheme, host, b"", believed, names_host)


def claimed_addresses(fields: Fields, peer: bytes, trusted: Addresses) -> list[bytes]:
    """The sender's address by each forwarding field, which may be no address at all.

    A proxy in front may set one of these fields, and pass on what its client put in the others.
    """
    addresses = []
    for name in (b"x-forwarded-for", b"x-real-ip", b"forwarded"):
        if name in fields.values:
            hops, address = _hops({name: fields.values[name]}), peer
            while hops and trusted.has(address):
                address = hops.pop().address
            addresses.append(address)
    return addresses or [peer]


def _outermost_believed(values: dict[bytes, bytes], peer: bytes, trusted: Addresses) -> _Hop:
    """Each proxy appends to the lists. So read them from the end, while the writer is trusted."""
    hops, address, depth = _hops(values), peer, 0
    for hop in reversed(hops):
        if not trusted.has(address):
            break
        depth += 1
        if (plain := _plain_address(hop.address)) is None:
            break
        address = plain
    edge = hops[-depth] if depth else _Hop(peer)
    if b"forwarded" in values:
        described = _hops({b"forwarded": values[b"forwarded"]})
        if 0 < depth <= len(described) and _plain_address(described[-depth].address) == address:
            edge = described[-depth]
    scheme, host = values.get(b"x-forwarded-proto"), values.get(b"x-forwarded-host")
    return _Hop(
        address,
        (scheme and _at_depth(scheme, depth)) or edge.scheme,
        (host and _at_depth(host, depth)) or edge.host,
    )


def _at_depth(chain: bytes, depth: int) -> bytes:
    values = list(filter(None, _latest(chain)))
    return values[-min(max(depth, 1), len(values))] if values else b""


@memoized
def _is_other_forwarded(name: bytes) -> int:
    return kind_of(name) & OTHER_FORWARDED


def _hops(values: dict[bytes, bytes]) -> list[_Hop]:
    if chain := values.get(b"x-forwarded-for"):
        return list(map(_Hop, _latest(chain)))
    if real := values.get(b"x-real-ip"):
        return [_Hop(real)]
    hops = []
    for element in filter(None, _latest(values.get(b"forwarded", b""))):  # RFC 7239 §4
        parts = (pair.partition(b"=") for pair in element.split(b";"))
        pairs = {name.strip().lower(): value.strip(b' \t"') for name, _, value in parts}
        hops.append(_Hop(*(pairs.get(name, b"") for name in (b"for", b"proto", b"host"))))
    return hops


def _latest(chain: bytes) -> list[bytes]:
    """The last members of a list that proxies append to.

    Quotes count for nothing, or a visitor could open one and so hide what a proxy has appended.
    """
    return list(map(bytes.strip, chain.rsplit(b",", _MAX_HOPS)[-_MAX_HOPS:]))


def _plain_address(text: bytes) -> bytes | None:
    """Without brackets or a port. None if it is no IP address."""
    return text if _is_plain(text) else _respelled_address(text)


@memoized
def _respelled_address(text: bytes) -> bytes | None:
    if (found := _ADDRESS.fullmatch(text)) is None:
        return None
    try:
        address = ip_address((found[1] or found[2] or found[3]).decode())
    except ValueError:
        return None
    return str((isinstance(address, IPv6Address) and address.ipv4_mapped) or address).encode()


def depends_on_addresses(fields: Fields) -> bool:
    """Whether the scheme or the host that a trusted proxy names may depend on the earlier hops."""
    named = fields.values.get(b"x-forwarded-proto", b"") + fields.values.get(
        b"x-forwarded-host", b""
    )
    return b"," in named or b"forwarded" in fields.values
