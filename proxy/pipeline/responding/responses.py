"""The pieces from which the client's response is put together."""

from proxy.http.message import Response, Stream, own_response, status_line
from proxy.rules.fields import Fields
from proxy.rules.ranges import is_not_for_a_part
from proxy.rules.validation import block_of_304
from proxy.stores.entry import Entry
from proxy.upstream.errors import OriginError

Outcome = tuple[str, Response]
"""One of `counters.RESULTS`, and the response."""

_STATUS = b"Cache-Status: parsicache; %b\r\n"
_AGE = b"Age: %d\r\n"
_LENGTH = b"Content-Length: %d\r\n"
_NOT_MODIFIED = status_line(304)
HIT = _AGE + _STATUS % b"hit"
WHOLE_HIT = b"%b" + _LENGTH + HIT
"""Takes an entry's head, its size and its age."""
WHOLE_FETCH = b"%b" + _LENGTH + _STATUS


def cache_status(parameters: bytes) -> bytes:
    """RFC 9211"""
    return _STATUS % parameters


def age_line(entry: Entry, now: float) -> bytes:
    return _AGE % max(0, now - entry.freshness.born)


def length_line(status: int, size: int) -> bytes:
    return b"" if status in (204, 304) else _LENGTH % size


def not_modified_head(fields: Fields) -> bytes:
    return _NOT_MODIFIED + block_of_304(fields)


def relayed(
    status: int, first_line: bytes, fields: Fields, body: Stream, parameters: bytes
) -> Response:
    """The origin's response, as it came."""
    length = fields.values.get(b"content-length")
    head = first_line + fields.block_without(b"content-length".__eq__)
    if length is not None:
        head += _LENGTH % int(length)
    return Response(status, head + cache_status(parameters), body, length is not None)


def origin_failure(error: OriginError, forward: bytes) -> Response:
    return own_response(
        error.status, str(error), b"%b; detail=origin-%b" % (forward, error.kind.encode())
    )


def unsatisfiable(size: int, ours: bytes) -> Response:
    lines = b"Content-Range: bytes */%d\r\nContent-Length: 0\r\n" % size
    return Response(416, status_line(416, b"Range Not Satisfiable") + lines + ours)


def partial_head(fields: Fields, span: range, size: int) -> bytes:
    where = b"Content-Range: bytes %d-%d/%d\r\n" % (span.start, span.stop - 1, size)
    return status_line(206) + fields.block_without(is_not_for_a_part) + where + _LENGTH % len(span)
