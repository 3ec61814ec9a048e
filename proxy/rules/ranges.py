"""Byte ranges of a whole stored response (RFC 9110 §14)."""

import re

from proxy.rules.fields import Fields, parse_date

_ONE_RANGE = re.compile(rb"bytes=[ \t]*(\d{0,30})-(\d{0,30})", re.IGNORECASE)


def wanted_range(request: Fields, status: int, response: Fields, size: int) -> range | None:
    """The bytes to send: None for all of them, empty if the range cannot be satisfied.

    Several ranges, like a malformed one, get the whole response, as §14.2 allows.
    """
    match = _ONE_RANGE.fullmatch(request.values.get(b"range", b""))
    if match is None or status != 200 or not size or not _if_range_holds(request, response):
        return None
    first, last = match.groups()
    if not first:
        return range(max(0, size - int(last)), size) if last else None
    if last and int(last) < int(first):
        return None
    return range(min(int(first), size), min(int(last) + 1, size) if last else size)


def _if_range_holds(request: Fields, response: Fields) -> bool:
    """§13.1.5: only a strong validator will do."""
    condition = request.values.get(b"if-range")
    if condition is None:
        return True
    if condition.startswith((b'"', b"W/")):
        return condition[:1] == b'"' and condition == response.values.get(b"etag")
    modified = parse_date(response.values.get(b"last-modified"))
    date = parse_date(response.values.get(b"date"))
    if modified is None or date is None:
        return False
    return parse_date(condition) == modified and date > modified  # §8.8.2.2
