"""Header fields, kept as the bytes that arrived, and the parsers for their values."""

import calendar
import re
from collections.abc import Callable, Container, Iterable, Set
from email.utils import formatdate
from functools import lru_cache
from types import MappingProxyType

import msgspec

from policies import kernels
from proxy.rules.memo import memoized
from proxy.rules.names import REPEATED, TRAITS, folded, kind_in_response, kind_of
from proxy.rules.scanner import Changes, Scanner

Line = tuple[bytes, bytes]
Directives = MappingProxyType[bytes, bytes | None]

_NO_LIMIT = 2**30
MAX_SECONDS = 2**31  # RFC 9111 §1.2.2

_MEMBER = re.compile(rb'(?:[^,"]++|"(?:[^"\\]++|\\.)*+"?)++')
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_CLOCK = rb"(?P<hour>[01]\d|2[0-3]):(?P<minute>[0-5]\d):(?P<second>[0-5]\d|60)"
_DATES = [  # RFC 9110 §5.6.7: IMF-fixdate, RFC 850, asctime.
    re.compile(rb"\w{3}, (?P<day>\d\d) (?P<month>\w{3}) (?P<year>\d{4}) " + _CLOCK + b" gmt"),
    re.compile(rb"\w{6,9}, (?P<day>\d\d)-(?P<month>\w{3})-(?P<year>\d\d) " + _CLOCK + b" gmt"),
    re.compile(rb"\w{3} (?P<month>\w{3}) (?P<day>[ \d]\d) " + _CLOCK + rb" (?P<year>\d{4})"),
]


class Fields(msgspec.Struct, gc=False):
    """A head's fields, as bytes in strict form, with their values at hand. They never change."""

    _block: bytes
    values: dict[bytes, bytes]
    """By lower-case name, with repeats joined."""
    kinds: int
    """The bits of `names.py`."""
    _changes: Changes | None = None
    """Those that `values` has, and `_block` gets once it is needed. For a hit it never is."""

    @classmethod
    def of_lines(cls, lines: Iterable[Line]) -> "Fields":
        """No value may have white space around it."""
        lines, repeats = list(lines), dict[bytes, list[bytes]]()
        for name, value in lines:
            repeats.setdefault(name.lower(), []).append(value)
        values = {
            name: (b"; " if name == b"cookie" else b", ").join(values).strip()
            for name, values in repeats.items()
        }
        kinds = _scanner.kinds_of(values) | REPEATED * (len(values) < len(lines))
        return cls(render(lines), values, kinds)

    @classmethod
    def of_block(cls, block: bytes) -> "Fields":
        if (fields := scan_fields(block + b"\r\n", 0, _NO_LIMIT, _NO_LIMIT)) is not None:
            return fields
        # Earlier releases stored the white space that followed a value.
        return cls.of_lines((name, value.rstrip(b" \t")) for name, value in lines_of(block))

    @classmethod
    def of_head(cls, head: bytes) -> "Fields":
        """The fields of a status line that is followed by a block."""
        return cls.of_block(head[head.index(b"\n") + 1 :])

    @property
    def block(self) -> bytes:
        """The lines, in their order and letter case."""
        if self._changes is not None:
            self._block, self._changes = _scanner.edited(self._block, self._changes), None
        return self._block

    @property
    def lines(self) -> list[Line]:
        return lines_of(self.block)

    @property
    def traits(self) -> int:
        return self.kinds & TRAITS

    def block_without(self, is_dropped: Callable[[bytes], object]) -> bytes:
        """`is_dropped` is given each name in lower case."""
        return _scanner.without(self.block, is_dropped)

    def without(self, names: Set[bytes]) -> "Fields":
        return self.changed(dict.fromkeys(names & self.values.keys()))

    def changed(self, changes: Changes) -> "Fields":
        """With new values for fields that it has. It is this very object if no value differs."""
        if (changed := _scanner.changed(self.values, changes, self._changes)) is None:
            return self
        return Fields(self._block, changed[0], changed[1] | self.kinds & REPEATED, changed[2])

    def plus(self, line: Line) -> "Fields":
        return Fields.of_block(self.block + b"%b: %b\r\n" % line)


def new_scanner(compiled: bool, kinds: Callable[[bytes], int] = kind_of) -> Scanner[Fields]:
    def with_repeats(block: bytes) -> Fields:
        return Fields.of_lines(lines_of(block))

    if compiled:
        from proxy.compiled import scanner

        return scanner.Scanner(kinds, Fields, with_repeats)
    return Scanner(kinds, Fields, with_repeats)


_scanner = new_scanner(kernels.in_use())
scan_fields, pick_fields, summarize = _scanner.scan, _scanner.pick, _scanner.summarize
forwarded_lines, field_value = _scanner.forwarded, _scanner.value
summarize_response = new_scanner(kernels.in_use(), kind_in_response).summarize_response


class Edits:
    """Fields to set. An empty value removes one."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self.lines = tuple(lines)
        names = frozenset(folded(name) for name, _ in self.lines)
        self.affects = memoized(lambda name: folded(name) in names)
        self._added = render(line for line in self.lines if line[1])

    def without(self, names: Container[bytes]) -> "Edits":
        return Edits(line for line in self.lines if folded(line[0]) not in names)

    def applied(self, block: bytes) -> bytes:
        return _scanner.without(block, self.affects) + self._added

    def applied_to_head(self, head: bytes) -> bytes:
        start = head.index(b"\n") + 1
        return head[:start] + self.applied(head[start:])


def render(lines: Iterable[Line]) -> bytes:
    return b"\r\n".join([*map(b": ".join, lines), b""])


def lines_of(block: bytes) -> list[Line]:
    return [line.partition(b": ")[::2] for line in block.split(b"\r\n")[:-1]]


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
