"""Byte ranges (RFC 9110 §14), and when parts may be joined (RFC 9111 §3.4)."""

import re
from dataclasses import dataclass

from proxy.limits import SLICE
from proxy.rules.compression import is_compressible
from proxy.rules.fields import Fields, Line, parse_date
from proxy.rules.vary import vary_names

_ONE_RANGE = re.compile(rb"bytes=[ \t]*(\d{0,30})-(\d{0,30})", re.IGNORECASE)
_CONTENT_RANGE = re.compile(rb"bytes +(\d{1,18})-(\d{1,18})/(\d{1,18})", re.IGNORECASE)
OF_A_PART = frozenset({b"content-range", b"content-length", b"content-md5", b"content-digest"})
"""Fields that describe the bytes sent, and not the whole object."""


@dataclass(frozen=True, slots=True)
class Asked:
    """One range, as a request spells it. Without `first`, `last` counts bytes from the end."""

    first: int | None
    last: int | None

    def within(self, size: int) -> range:
        """Empty if it cannot be satisfied."""
        if self.first is None:
            return range(max(0, size - (self.last or 0)), size)
        return range(min(self.first, size), size if self.last is None else min(self.last + 1, size))


@dataclass(frozen=True, slots=True)
class Part:
    """Some of an object's bytes."""

    span: range
    whole_size: int

    @classmethod
    def slice(cls, number: int, whole_size: int) -> "Part":
        return cls(range(number * SLICE, min((number + 1) * SLICE, whole_size)), whole_size)


def asked_range(request: Fields) -> Asked | None:
    """None for several ranges and for a malformed one too."""
    match = _ONE_RANGE.fullmatch(request.values.get(b"range", b""))
    if match is None:
        return None
    first, last = (int(number) if number else None for number in match.groups())
    backwards = first is not None and last is not None and last < first
    return None if backwards or (first is None and last is None) else Asked(first, last)


def wanted_range(
    request: Fields, status: int, response: Fields, size: int, compresses: bool = False
) -> range | None:
    """The bytes to send: None for all of them, empty if the range cannot be satisfied.

    Several ranges, like a malformed one, get the whole response, as §14.2 allows.
    `compresses` says whether the route does.
    """
    asked = asked_range(request)
    if asked is None or status != 200 or not size or not _if_range_holds(request, response):
        return None
    return None if may_mix_codings(request, response, compresses) else asked.within(size)


def may_mix_codings(request: Fields, response: Fields, compresses: bool) -> bool:
    """§8.8.1: whether `If-Range` has a date that another coding of the response has too."""
    if parse_date(request.values.get(b"if-range")) is None:
        return False
    return b"accept-encoding" in vary_names(response) or (compresses and is_compressible(response))


def range_line(span: range) -> Line:
    return b"Range", b"bytes=%d-%d" % (span.start, span.stop - 1)


def is_not_for_a_part(name: bytes) -> bool:
    """S3's clients check a part against any checksum that comes with it."""
    return name in OF_A_PART or name.startswith(b"x-amz-checksum-")


def part_of(response: Fields) -> Part | None:
    """What a 206 holds. None unless that is one range of an object of known size."""
    match = _CONTENT_RANGE.fullmatch(response.values.get(b"content-range", b""))
    if match is None:
        return None
    first, last, size = map(int, match.groups())
    if b"content-encoding" in response.values and b"content-length" not in response.values:
        return None  # It may have been compressed after it was cut, and so be no part of anything.
    length = int(response.values.get(b"content-length", last + 1 - first))
    sound = first <= last < size and length == last + 1 - first
    return Part(range(first, last + 1), size) if sound else None


def is_partial(response: Fields) -> bool:
    """Whatever its status. A careless origin sends a part as a 200, and only this field tells."""
    if response.values.get(b"content-range", b"")[:5].lower() != b"bytes":
        return False
    part = part_of(response)
    return part is None or len(part.span) < part.whole_size


def version_of(response: Fields) -> bytes:
    """Equal for two responses only if their bytes may be joined. Empty if that cannot be known."""
    validator = response.values.get(b"etag")
    if validator is None and _strong_date(response) is not None:
        validator = response.values[b"last-modified"]
    if not validator or validator[:2].upper() == b"W/":
        return b""
    coding = response.values.get(b"content-encoding")
    return validator if coding is None else b"%b\n%b" % (validator, coding)


def _if_range_holds(request: Fields, response: Fields) -> bool:
    """§13.1.5: only a strong validator will do."""
    condition = request.values.get(b"if-range")
    if condition is None:
        return True
    if condition.startswith((b'"', b"W/")):
        return condition[:1] == b'"' and condition == response.values.get(b"etag")
    modified = _strong_date(response)
    return modified is not None and parse_date(condition) == modified


def _strong_date(response: Fields) -> int | None:
    """§8.8.2.2: `Last-Modified`, unless the object may have changed again within that second."""
    modified = parse_date(response.values.get(b"last-modified"))
    date = parse_date(response.values.get(b"date"))
    return modified if modified is not None and date is not None and date > modified else None
