"""Reading a request's head, and the checks that it must pass to reach the cache (RFC 9112)."""

import re

import msgspec

from proxy.http.framing import Chunked, Counted, Decoder
from proxy.http.heads import connection_options, keeps_alive, parse_fields, with_plain_length
from proxy.limits import MAX_FIELD, MAX_HEAD, MAX_LIST_FIELD, MAX_REQUEST_FIELDS, MAX_TARGET
from proxy.rules.fields import Fields, members, scan_fields
from proxy.rules.memo import memoized
from proxy.rules.names import FRAMING, HOP_BY_HOP

_METHOD = rb"[A-Z][A-Z_-]{0,63}"
_REQUEST_LINE = re.compile(rb"(%b) +([^\x00-\x20\x7f]+) +HTTP/(\d\.\d)\r?\n" % _METHOD)
_STRICT_LINE = re.compile(
    rb"(?!CONNECT )(%b) (/[!\"$-~\x80-\xff]{0,%d}+) HTTP/1\.1\r\n" % (_METHOD, MAX_TARGET - 1)
)
_START = re.compile(rb"%b(?: +([^\x00-\x20\x7f]*)|\Z)" % _METHOD)
_ABSOLUTE = re.compile(rb"[A-Za-z][A-Za-z0-9+.-]*://([^/?#@]+)((?:[/?#].*)?)", re.DOTALL)
_is_host = memoized(re.compile(rb"[^\x00-\x20\x7f/\\]*").fullmatch)
_LIST_FIELDS = frozenset(
    {b"accept-charset", b"accept-encoding", b"accept-language", b"cache-control", b"connection"}
    | {b"forwarded", b"host", b"if-none-match", b"pragma", b"range", b"upgrade"}
    | {b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto", b"x-real-ip"}
)
_FIELD_COST, _COPIES = 400, 6
"""A request is parsed, shaped, keyed and sent on, and each step may keep a copy of its fields."""


class Refusal(Exception):
    """A request that gets an error and ends its connection."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


class RequestHead(msgspec.Struct, gc=False):
    method: bytes
    target: bytes
    """In origin form, whatever form was sent, and without a fragment."""
    version: str
    fields: Fields
    size: int
    """As it was sent."""
    keep_alive: bool
    body: Decoder | None = None
    websocket: bool = False
    has_absolute_target: bool = False

    @property
    def memory(self) -> int:
        """At least the bytes that the request takes until it is answered."""
        return _COPIES * self.size + _FIELD_COST * len(self.fields.values)


def check_partial_head(start: bytes | bytearray) -> None:
    """Refuse early what can never become a request."""
    begun = _START.match(start)
    if begun is None:
        raise Refusal(400, "this is not HTTP")
    if len(begun[1] or b"") > MAX_TARGET:
        raise Refusal(414, f"the target is over {MAX_TARGET} bytes")
    if len(start) > MAX_HEAD:
        raise Refusal(431, f"the header is over {MAX_HEAD} bytes")


def scan_request(data: bytes, start: int) -> RequestHead | None:
    """The head at `start`, if it is whole and in strict form, as nearly all are.

    `parse_request` gives the same for it. Raises Refusal or Malformed.
    """
    if (line := _STRICT_LINE.match(data, start)) is None:
        return None
    fields = scan_fields(data, line.end(), MAX_LIST_FIELD, MAX_REQUEST_FIELDS)
    if fields is None:
        return None
    return checked_request(
        line[1], line[2], "1.1", fields, line.end() - start + len(fields.block) + 2
    )


def parse_request(head: bytes) -> RequestHead:
    """Raises Refusal or Malformed."""
    line = _REQUEST_LINE.match(head)
    if line is None or len(head) > MAX_TARGET:
        check_partial_head(head)
    if line is None:
        raise Refusal(400, "the request line is malformed")
    method, target, version = line[1], line[2], line[3].decode()
    if version not in ("1.0", "1.1"):
        raise Refusal(505, "use HTTP/1.1")
    if method == b"CONNECT":
        raise Refusal(405, "this is a reverse proxy; it opens no tunnels")
    parsed = checked_request(
        method, target, version, _bounded_fields(head[line.end() :]), len(head)
    )
    if head.count(b"\r\n") not in (0, head.count(b"\n")):
        # A proxy in front may have seen other lines in this head than we do, and so another end.
        if parsed.body is not None:
            raise Refusal(400, "a request with a body must end all of its lines alike")
        parsed.keep_alive = False
    if not (target.startswith(b"/") or (target == b"*" and method == b"OPTIONS")):
        target, parsed.fields = _origin_form(target, parsed.fields)
        parsed.has_absolute_target = True
    # Servers differ on whether `#` ends a target. None may see more of it than the routes have.
    parsed.target = target.partition(b"#")[0]
    return parsed


def checked_request(
    method: bytes, target: bytes, version: str, fields: Fields, size: int
) -> RequestHead:
    """Raises Refusal or Malformed."""
    host = fields.values.get(b"host")
    if (host is None and version == "1.1") or (host and not _is_host(host)):  # §3.2
        raise Refusal(400, "a request needs exactly one valid Host")
    keep_alive = keeps_alive(version, fields) if fields.kinds & HOP_BY_HOP else version == "1.1"
    if not fields.kinds & FRAMING:
        return RequestHead(method, target, version, fields, size, keep_alive)
    fields = with_plain_length(fields)
    body = _body_decoder(version, fields)
    websocket = method == b"GET" and body is None and _wants_websocket(fields)
    keep_alive &= not websocket
    return RequestHead(method, target, version, fields, size, keep_alive, body, websocket)


def _bounded_fields(block: bytes) -> Fields:
    if block.count(b"\n") > MAX_REQUEST_FIELDS + 1:
        raise Refusal(431, f"the header has over {MAX_REQUEST_FIELDS} fields")
    fields = parse_fields(block)
    if len(block) > MAX_LIST_FIELD:
        for name, value in fields.values.items():
            if len(value) > (most := MAX_LIST_FIELD if name in _LIST_FIELDS else MAX_FIELD):
                raise Refusal(431, f"the field {name[:64].decode()} is over {most} bytes")
    return fields


def _body_decoder(version: str, fields: Fields) -> Decoder | None:
    """§6.1, §6.3"""
    coding, length = fields.values.get(b"transfer-encoding"), fields.values.get(b"content-length")
    if coding is None:
        return None if length in (None, b"0") else Counted(int(length))
    if length is not None:
        raise Refusal(400, "a request cannot have both Content-Length and Transfer-Encoding")
    if coding.lower() != b"chunked" or version == "1.0":
        raise Refusal(400, "the only transfer coding is chunked, in HTTP/1.1")
    return Chunked()


def _origin_form(target: bytes, fields: Fields) -> tuple[bytes, Fields]:
    """§3.2.2"""
    absolute = _ABSOLUTE.fullmatch(target)
    if absolute is None or not _is_host(absolute[1]):
        raise Refusal(400, "the target must start with /")
    path = absolute[2] if absolute[2].startswith(b"/") else b"/" + absolute[2]
    return path, Fields.of_lines([(b"Host", absolute[1]), *fields.without({b"host"}).lines])


def _wants_websocket(fields: Fields) -> bool:
    """Any other upgrade is declined, and the request is served as a plain one."""
    offered = fields.values.get(b"upgrade")
    if offered is None or b"upgrade" not in connection_options(
        fields.values.get(b"connection", b"")
    ):
        return False
    return b"websocket" in members(offered.lower())
