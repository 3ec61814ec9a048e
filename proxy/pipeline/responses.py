"""Building the client's response, from a whole body or from one that is still arriving."""

from proxy.http.message import Request, Response, Stream, own_response, status_line
from proxy.rules.fields import Fields, render
from proxy.rules.ranges import wanted_range
from proxy.rules.reuse import CONDITIONAL, traits_of
from proxy.rules.validation import lines_of_304, not_modified
from proxy.stores.entry import Entry
from proxy.upstream.errors import OriginError

Outcome = tuple[str, Response]
"""One of `counters.RESULTS`, and the response."""

_STATUS = b"Cache-Status: parsicache; %b\r\n"
_AGE = b"Age: %d\r\n"
_LENGTH = b"Content-Length: %d\r\n"
WHOLE_HIT = b"%b" + _LENGTH + _AGE + _STATUS % b"hit"
"""Takes an entry's head, its size and its age."""


def cache_status(parameters: bytes) -> bytes:
    """RFC 9211"""
    return _STATUS % parameters


def age_line(entry: Entry, now: float) -> bytes:
    return _AGE % max(0, now - entry.freshness.born)


def length_line(status: int, size: int) -> bytes:
    return b"" if status in (204, 304) else _LENGTH % size


def from_entry(
    request: Request, entry: Entry, body: bytes, now: float, parameters: bytes
) -> Response:
    ours = age_line(entry, now) + cache_status(parameters)
    return from_whole(request, entry.status, entry.head, body, ours)


def from_whole(request: Request, status: int, head: bytes, body: bytes, ours: bytes) -> Response:
    """Honours the request's conditions and range. `head` has no length; `ours` is added to it."""
    if traits_of(request.fields) & CONDITIONAL:
        fields = Fields.of_head(head)
        if not_modified(request.fields, status, fields):
            return as_not_modified(fields, ours)
        wanted = wanted_range(request.fields, status, fields, len(body))
        if wanted is not None and request.method == b"GET":
            return _partial(fields, body, wanted, ours)
    return Response(status, head + length_line(status, len(body)) + ours, body)


def as_not_modified(fields: Fields, ours: bytes) -> Response:
    return Response(304, status_line(304) + render(lines_of_304(fields)) + ours)


def relayed(
    status: int, first_line: bytes, fields: Fields, body: bytes | Stream, parameters: bytes
) -> Response:
    """The origin's response, as it came."""
    head = first_line + render(fields.lines) + cache_status(parameters)
    sized = b"content-length" in fields.values
    if isinstance(body, bytes) and not sized:
        return Response(status, head + length_line(status, len(body)), body)
    return Response(status, head, body, sized)


def origin_failure(error: OriginError, forward: bytes) -> Response:
    return own_response(
        error.status, str(error), b"%b; detail=origin-%b" % (forward, error.kind.encode())
    )


def _partial(fields: Fields, body: bytes, wanted: range, ours: bytes) -> Response:
    if not wanted:
        lines = b"Content-Range: bytes */%d\r\nContent-Length: 0\r\n" % len(body)
        return Response(416, status_line(416, b"Range Not Satisfiable") + lines + ours)
    kept = render(fields.without({b"content-range", b"content-md5", b"content-digest"}))
    span = b"Content-Range: bytes %d-%d/%d\r\n" % (wanted.start, wanted.stop - 1, len(body))
    head = status_line(206) + kept + span + length_line(206, len(wanted)) + ours
    return Response(206, head, memoryview(body)[wanted.start : wanted.stop])
