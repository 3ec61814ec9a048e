"""Header fields, kept as the bytes that arrived, and the parsers for their values."""

import calendar
import re
from collections.abc import Container, Iterable, Mapping, Set
from email.utils import formatdate
from functools import lru_cache
from types import MappingProxyType

from proxy.rules.memo import memoized

Line = tuple[bytes, bytes]
Directives = MappingProxyType[bytes, bytes | None]

MAX_SECONDS = 2**31  # RFC 9111 §1.2.2

_FOLDING = b"".join(c.lower() if c.isalnum() else b"-" for c in (bytes([n]) for n in range(256)))
_MEMBER = re.compile(rb'(?:[^,"]++|"(?:[^"\\]++|\\.)*+"?)++')
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_CLOCK = rb"(?P<hour>[01]\d|2[0-3]):(?P<minute>[0-5]\d):(?P<second>[0-5]\d|60)"
_DATES = [  # RFC 9110 §5.6.7: IMF-fixdate, RFC 850, asctime.
    re.compile(rb"\w{3}, (?P<day>\d\d) (?P<month>\w{3}) (?P<year>\d{4}) " + _CLOCK + b" gmt"),
    re.compile(rb"\w{6,9}, (?P<day>\d\d)-(?P<month>\w{3})-(?P<year>\d\d) " + _CLOCK + b" gmt"),
    re.compile(rb"\w{3} (?P<month>\w{3}) (?P<day>[ \d]\d) " + _CLOCK + rb" (?P<year>\d{4})"),
]


class Fields:
    """`lines` keeps order and letter case. `values` is by lower-case name, with repeats joined.

    The parser has taken the white space from around each value, so the two cannot differ by it.
    """

    __slots__ = ("lines", "values")

    def __init__(self, lines: list[Line]) -> None:
        self.lines = lines
        self.values = {name.lower(): value for name, value in lines}
        if len(self.values) < len(lines):
            repeats: dict[bytes, list[bytes]] = {}
            for name, value in lines:
                repeats.setdefault(name.lower(), []).append(value)
            self.values = {
                name: (b"; " if name == b"cookie" else b", ").join(values).strip()
                for name, values in repeats.items()
            }

    @classmethod
    def of_head(cls, head: bytes) -> "Fields":
        """The fields of a status line followed by the output of `render`."""
        parts = (line.partition(b": ") for line in head.split(b"\r\n")[1:-1])
        # Earlier releases stored the white space that followed a value.
        return cls([(name, value.rstrip(b" \t")) for name, _, value in parts])

    def without(self, names: Container[bytes]) -> list[Line]:
        if len(self.values) == len(self.lines):  # No name repeats, so the two are in step.
            return [
                line
                for line, name in zip(self.lines, self.values, strict=True)
                if name not in names
            ]
        return [line for line in self.lines if line[0].lower() not in names]

    def remove(self, names: Set[bytes]) -> None:
        """Only for fields that nobody else has yet."""
        if present := names & self.values.keys():
            self.lines = self.without(present)
            for name in present:
                del self.values[name]

    def append(self, line: Line) -> None:
        """Likewise."""
        self.lines.append(line)
        if (name := line[0].lower()) in self.values:
            self.values.update(Fields(self.lines).values)
        else:
            self.values[name] = line[1]

    def changed(self, changes: Mapping[bytes, bytes | None]) -> "Fields":
        """With new values for fields that it has, by lower-case name. None removes a field."""
        if all(self.values.get(name) == value for name, value in changes.items()):
            return self
        lines, done = [], set()
        for line in self.lines:
            name = line[0].lower()
            if name not in changes:
                lines.append(line)
            elif name not in done and (value := changes[name]) is not None:
                lines.append((line[0], value))
                done.add(name)
        return Fields(lines)


class Edits:
    """Fields to set. An empty value removes one."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self.lines = tuple(lines)
        self._names = frozenset(folded(name) for name, _ in self.lines)

    def __bool__(self) -> bool:
        return bool(self.lines)

    def without(self, names: Container[bytes]) -> "Edits":
        return Edits(line for line in self.lines if folded(line[0]) not in names)

    def unaffected(self, lines: Iterable[Line]) -> list[Line]:
        return [line for line in lines if folded(line[0]) not in self._names]

    def applied(self, lines: Iterable[Line]) -> list[Line]:
        return self.unaffected(lines) + [line for line in self.lines if line[1]]

    def applied_to_head(self, head: bytes) -> bytes:
        if not self.lines:
            return head
        return head[: head.index(b"\n") + 1] + render(self.applied(Fields.of_head(head).lines))


def folded(name: bytes) -> bytes:
    """A field's name as a CGI-style server reads it, to which X-A, X_A and x.a are all one."""
    return name.translate(_FOLDING)


def render(lines: Iterable[Line]) -> bytes:
    return b"\r\n".join([*map(b": ".join, lines), b""])


def members(value: bytes) -> list[bytes]:
    """The members of a comma-separated list. A comma inside quotes separates nothing."""
    return [member for found in _MEMBER.findall(value) if (member := found.strip(b" \t"))]


@memoized
def directives(value: bytes) -> Directives:
    """RFC 9111 §5.2. The first of repeated directives counts."""
    found: dict[bytes, bytes | None] = {}
    for member in members(value):
        name, equals, argument = member.partition(b"=")
        if len(argument) > 1 and argument[:1] == argument[-1:] == b'"':
            argument = argument[1:-1]
        found.setdefault(name.strip().lower(), argument if equals else None)
    return MappingProxyType(found)


def seconds(value: bytes | None) -> int | None:
    """A delta-seconds value; None if it is absent or malformed."""
    if not value or not value.isdigit():
        return None
    return min(int(value.lstrip(b"0")[:12] or 0), MAX_SECONDS)


def parse_date(value: bytes | None) -> int | None:
    return _parse_date(value) if value else None


@memoized
def _parse_date(value: bytes) -> int | None:
    for pattern in _DATES:
        if (match := pattern.fullmatch(value.lower())) and match["month"] in _MONTHS:
            year, day = int(match["year"]), int(match["day"])
            if len(match["year"]) == 2:
                year += 2000 if year < 70 else 1900
            month = _MONTHS.index(match["month"]) + 1
            if year and 1 <= day <= calendar.monthrange(year, month)[1]:
                clock = map(int, match.group("hour", "minute", "second"))
                return calendar.timegm((year, month, day, *clock))
    return None


@lru_cache(4)
def format_date(now: int) -> bytes:
    return formatdate(now, usegmt=True).encode()
