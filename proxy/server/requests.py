"""The checks that a request's head must pass before the cache sees it (RFC 9112)."""

import re

import httptools

from proxy.limits import MAX_HEAD, MAX_TARGET
from proxy.rules.fields import Fields, Line, members

_ABSOLUTE = re.compile(rb"https?://([^/?#@]+)(.*)", re.IGNORECASE | re.DOTALL)
_HOST = re.compile(rb"[\w.~%:\[\]-]*")


class Refusal(Exception):
    """A request that gets an error and ends its connection."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


def refusal_for(error: Exception) -> Refusal:
    """A fault of ours in one of the parser's callbacks is raised again."""
    if isinstance(error, httptools.HttpParserCallbackError):
        if not isinstance(error.__context__, Refusal):
            raise error
        return error.__context__
    if isinstance(error, httptools.HttpParserInvalidMethodError):
        return Refusal(400, "this is not HTTP, or its method is not a registered one")
    return error if isinstance(error, Refusal) else Refusal(400, f"malformed request: {error}")


def check_size(target: bytes, head_size: int) -> None:
    if len(target) > MAX_TARGET:
        raise Refusal(414, f"the target is over {MAX_TARGET} bytes")
    if head_size > MAX_HEAD:
        raise Refusal(431, f"the header is over {MAX_HEAD} bytes")


def check_head(
    method: bytes, target: bytes, version: str, lines: list[Line]
) -> tuple[bytes, Fields]:
    """The target in origin form, and the fields. The parser has refused ambiguous framing."""
    if version not in ("1.0", "1.1"):
        raise Refusal(505, "use HTTP/1.1")
    if method == b"CONNECT":
        raise Refusal(405, "this is a reverse proxy; it opens no tunnels")
    fields = Fields(lines)
    host = fields.values.get(b"host")
    if (host is None and version == "1.1") or (host and not is_host(host)):  # §3.2
        raise Refusal(400, "a request needs exactly one valid Host")
    coding = fields.values.get(b"transfer-encoding")
    if coding is not None and (coding.lower() != b"chunked" or version == "1.0"):  # §6.1
        raise Refusal(400, "the only transfer coding is chunked, in HTTP/1.1")
    if target.startswith(b"/") or (target == b"*" and method == b"OPTIONS"):
        return target, fields
    absolute = _ABSOLUTE.fullmatch(target)  # §3.2.2
    if absolute is None or not is_host(absolute[1]):
        raise Refusal(400, "the target must start with /")
    path = absolute[2] if absolute[2].startswith(b"/") else b"/" + absolute[2]
    return path, Fields([(b"Host", absolute[1]), *fields.without({b"host"})])


def is_host(value: bytes) -> bool:
    return _HOST.fullmatch(value) is not None


def has_body(fields: Fields) -> bool:
    length = fields.values.get(b"content-length", b"").lstrip(b"0")
    return bool(length) or b"transfer-encoding" in fields.values


def wants_websocket(method: bytes, fields: Fields) -> bool:
    protocols = members(fields.values.get(b"upgrade", b"").lower())
    return method == b"GET" and b"websocket" in protocols and not has_body(fields)
