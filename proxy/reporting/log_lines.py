"""The formats of the access log. No client can forge a field or a line in either."""

import re
import time
from collections.abc import Callable
from functools import lru_cache
from hashlib import blake2b

import msgspec

from proxy.http.message import Request
from proxy.reporting.record import RequestRecord
from proxy.rules.memo import memoized
from proxy.rules.shaping import cookie_name
from proxy.rules.urls import marks_of

LineFormat = Callable[[Request, RequestRecord, int, int], bytes]
"""It takes the request as it was sent, its record, the status, and the bytes of body sent."""

MAX_COOKIES = 32
_COMBINED = b'%b - - [%b] "%b" %d %d "%b" "%b"\n'
_UNSAFE = re.compile(rb'[^\x20-\x7e]|["\\]')
_UNSAFE_TO_ZERO = _UNSAFE.sub(b"\0", bytes(range(256)))
_NOT_ASCII = re.compile(rb"[^\x20-\x7e]")


def combined(request: Request, record: RequestRecord, status: int, sent: int) -> bytes:
    first_line = b"%b %b HTTP/%b" % (request.method, request.target, request.version.encode())
    values = request.fields.values
    referer, agent = values.get(b"referer", b"-"), values.get(b"user-agent", b"-")
    return combined_line(
        record.sender.address, common_time(), first_line, status, sent, referer, agent
    )


def combined_line(
    address: bytes,
    when: bytes,
    first_line: bytes,
    status: int,
    sent: int,
    referer: bytes,
    agent: bytes,
) -> bytes:
    if 0 in (first_line + referer + agent).translate(_UNSAFE_TO_ZERO):
        first_line, referer, agent = map(_escaped, (first_line, referer, agent))
    return _COMBINED % (address, when, first_line, status, sent, referer, agent)


def common_time() -> bytes:
    return _common_time(time.time() // 1)


def json_line(request: Request, record: RequestRecord, status: int, sent: int) -> bytes:
    now, entry, values = time.time(), record.entry, request.fields.values
    origin_seconds = record.origin_seconds
    variant = entry and entry.variant + marks_of(entry.url)
    line = {
        "time": f"{_iso_time(now // 1)}.{int(now % 1 * 1000):03d}Z",
        "client": _text(record.sender.address),
        "scheme": _text(record.sender.scheme),
        "host": _text(record.sender.host),
        "method": _text(request.method),
        "target": _text(request.target),
        "status": status,
        "route": record.route,
        "result": record.result,
        "reason": record.cause,
        "variant": _digest(variant) if variant else None,
        "lifetime": round(entry.freshness.expires - entry.freshness.born, 3) if entry else None,
        "validator": entry.has_validator if entry else None,
        "cache_control": None if record.cache_control is None else _text(record.cache_control),
        "cookies": _cookie_names(record.fields.values.get(b"cookie", b"")),
        "size": (entry and (entry.whole_size or entry.size)) or sent,
        "sent": sent,
        "total_time": round(time.perf_counter() - record.began, 6),
        "origin_time": None if origin_seconds is None else round(origin_seconds, 6),
        "referer": _text(values.get(b"referer", b"")) or None,
        "user_agent": _text(values.get(b"user-agent", b"")) or None,
    }
    return msgspec.json.encode(line) + b"\n"


LINE_FORMATS: dict[str, LineFormat] = {"combined": combined, "json": json_line}


@lru_cache(1)
def _common_time(now: float) -> bytes:
    return time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(now)).encode()


@lru_cache(1)
def _iso_time(now: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(now))


def _escaped(text: bytes) -> bytes:
    """As nginx does it."""
    return _UNSAFE.sub(lambda match: b"\\x%02X" % match[0][0], text)


def _text(value: bytes) -> str:
    """Bytes beyond printable ASCII are percent-encoded, since they need not be UTF-8."""
    if value.isascii() and (text := value.decode()).isprintable():
        return text
    return _NOT_ASCII.sub(lambda match: b"%%%02X" % match[0][0], value).decode()


def _cookie_names(cookies: bytes) -> list[str]:
    """Never their values. A piece with no `=` may be a value."""
    pieces = cookies.split(b";")[:MAX_COOKIES] if cookies else ()
    return [_text(cookie_name(each))[:64] if b"=" in each else "unnamed" for each in pieces]


@memoized
def _digest(variant: bytes) -> str:
    return blake2b(variant, digest_size=8).hexdigest()
