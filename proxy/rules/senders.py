"""Who sent a request, and to which host, as far as the proxies in front of us can be believed."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address

from proxy.rules.fields import Fields, Line
from proxy.rules.memo import Memo, memoized

Networks = tuple[IPv4Network | IPv6Network, ...]

_MAX_HOPS = 32
_HOST = re.compile(rb"[\w.:\[\]-]{1,255}")
_ADDRESS = re.compile(rb"\[([0-9A-Fa-f:.]+)\](?::\w+)?|([\d.]+):\w+|([0-9A-Fa-f:.]+)")
_READ_BY_US = frozenset({b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host"})


@dataclass(slots=True)
class Sender:
    address: bytes
    scheme: bytes
    host: bytes
    """In lower case, with its port."""
    address_lines: tuple[Line, ...]
    """The fields that give the origin the address."""
    believed: tuple[Line, ...] = ()
    """A trusted proxy's other `X-Forwarded-*`. The origin gets them, so they are in the key."""
    host_is_believed: bool = False
    """`host` is a trusted proxy's word, and is among `believed`."""


@dataclass(frozen=True, slots=True)
class _Hop:
    """What one proxy says of the connection that it accepted."""

    address: bytes
    scheme: bytes = b""
    host: bytes = b""


class Addresses:
    """A set of networks, in which addresses are looked up by their text."""

    def __init__(self, networks: Networks) -> None:
        self._networks = networks
        self.has = Memo(self._has, 1024).__getitem__

    def __bool__(self) -> bool:
        return bool(self._networks)

    def _has(self, text: bytes) -> bool:
        plain = _plain_address(text.partition(b"%")[0])
        return plain is not None and any(ip_address(plain.decode()) in n for n in self._networks)


def sender_of(fields: Fields, peer: bytes, scheme: bytes, trusted: Addresses) -> Sender:
    """`scheme` holds unless a trusted proxy names another."""
    host = fields.values.get(b"host", b"").lower()
    if not trusted:  # The origin gets the client's claims too, and can trust the last address.
        claimed = fields.values.get(b"x-forwarded-for")
        chain = b"%b, %b" % (claimed, peer) if claimed else peer
        return Sender(peer, scheme, host, ((b"X-Forwarded-For", chain),))
    if not trusted.has(peer):
        return Sender(peer, scheme, host, _address_lines(peer))
    edge = _outermost_believed(fields, peer, trusted)
    believed = sorted(
        (name.title(), value)
        for name, value in fields.values.items()
        if name.startswith(b"x-forwarded-") and name not in _READ_BY_US
    )
    if names_host := bool(_HOST.fullmatch(edge.host)):
        host = edge.host.lower()
        believed.append((b"X-Forwarded-Host", host))
    scheme = edge.scheme.lower() if edge.scheme.lower() in (b"http", b"https") else scheme
    lines = _address_lines(edge.address)
    return Sender(edge.address, scheme, host, lines, tuple(believed), names_host)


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


def _outermost_believed(fields: Fields, peer: bytes, trusted: Addresses) -> _Hop:
    """Each proxy appends to the lists. So read them from the end, while the writer is trusted."""
    hops, address, depth = _hops(fields.values), peer, 0
    for hop in reversed(hops):
        if not trusted.has(address):
            break
        depth += 1
        if (plain := _plain_address(hop.address)) is None:
            break
        address = plain
    edge = hops[-depth] if depth else _Hop(peer)
    described = _hops({b"forwarded": fields.values.get(b"forwarded", b"")})
    if 0 < depth <= len(described) and _plain_address(described[-depth].address) == address:
        edge = described[-depth]

    def listed(name: bytes) -> bytes:
        values = [value for value in _latest(fields.values.get(name, b"")) if value]
        return values[-min(max(depth, 1), len(values))] if values else b""

    scheme, host = listed(b"x-forwarded-proto"), listed(b"x-forwarded-host")
    return _Hop(address, scheme or edge.scheme, host or edge.host)


def _hops(values: dict[bytes, bytes]) -> list[_Hop]:
    if chain := values.get(b"x-forwarded-for"):
        return [_Hop(address) for address in _latest(chain)]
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
    return [member.strip() for member in chain.rsplit(b",", _MAX_HOPS)[-_MAX_HOPS:]]


@memoized
def _plain_address(text: bytes) -> bytes | None:
    """Without brackets or a port. None if it is no IP address."""
    if (found := _ADDRESS.fullmatch(text)) is None:
        return None
    try:
        address = ip_address((found[1] or found[2] or found[3]).decode())
    except ValueError:
        return None
    return str((isinstance(address, IPv6Address) and address.ipv4_mapped) or address).encode()


def _address_lines(address: bytes) -> tuple[Line, ...]:
    return (b"X-Forwarded-For", address), (b"X-Real-IP", address)
