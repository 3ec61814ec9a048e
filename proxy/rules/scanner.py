"""Checking, indexing and editing a head's field lines without taking them apart.

A *block* is field lines in strict form: each is a name, a colon, one space, a value with no white
space around it, and CRLF. Nearly every head arrives so. `proxy/http/heads.py` rewrites the others.

A request's *summary* is a block of just those lines that a hit depends on, and without the values
that differ between visitors. Heads hardly ever repeat, but a site sees few different summaries, so
what follows from one can be remembered. A response has a summary too, of what the rules read.

`proxy/compiled/scanner.pyx` is the compiled twin of this module.
"""

import re
from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Generic, TypeVar

from proxy.limits import MAX_LIST_FIELD, MAX_REQUEST_FIELDS
from proxy.rules.memo import Memo, memoized
from proxy.rules.names import (
    HOP_BY_HOP,
    LENGTH,
    SET_BY_US,
    SHOWN_EMPTY,
    SHOWN_WHOLE,
    SHOWN_WITHOUT_VALUES,
)

T = TypeVar("T")

_LINE = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]++: (?:(?![ \t])[\t -~\x80-\xff]++(?<![ \t]))?"
_is_strict_line = re.compile(_LINE).fullmatch
_STRICT_LINES = re.compile(rb"(?:%b\r\n)*+(?=\r\n)" % _LINE)
_READING = re.compile(rb'(GET|HEAD) (/[!"$-~\x80-\xff]*+) HTTP/1\.([01])\r\n')
_COOKIE_VALUE = re.compile(rb"=[^;,\t ]++")
_NOT_STRICT = b"\0"
MAX_FORWARDED_LINES = 40

Changes = dict[bytes, bytes | None]
"""New values by lower-case name. None removes a field."""
Rewrites = dict[bytes, bytes | Callable[[bytes], bytes | None] | None]
"""The same, where a function gives the new value from the old."""
SummarizedResponse = tuple[bytes, bytes, bytes, bytes]
"""Its first line with its summary, the lines to pass on, its declared length, and what follows."""
Summarized = tuple[bytes, bytes, str, bytes, int, int]
"""A request's method, target, version and summary, where its fields begin and where it ends."""


class Scanner(Generic[T]):
    def __init__(
        self,
        kind_of: Callable[[bytes], int],
        make: Callable[[bytes, dict[bytes, bytes], int], T],
        make_with_repeats: Callable[[bytes], T],
    ) -> None:
        """`kind_of` gives some bits for a name in lower case. A block's kinds are their union.

        `make` is given a block, its values by lower-case name, and its kinds.
        """
        self._make, self._make_with_repeats = make, make_with_repeats
        self._kind_of = Memo(kind_of, size=1024, longest=64).__getitem__
        self._shown = Memo(self._as_shown, size=2048, longest=256).__getitem__

    def summarize(self, data: bytes, start: int) -> Summarized | None:
        """A GET or a HEAD at `start`, if its head is whole, strict and of an ordinary size."""
        stop = start + MAX_LIST_FIELD
        if (first := _READING.match(data, start, stop)) is None:
            return None
        if (end := data.find(b"\r\n\r\n", first.end(), stop)) < 0:
            return None
        lines = data[first.end() : end].split(b"\r\n", MAX_REQUEST_FIELDS)
        if len(lines) > MAX_REQUEST_FIELDS:
            return None
        summary = b"".join(map(self._shown, lines))
        if 0 in summary:
            return None
        version = "1.1" if first[3] == b"1" else "1.0"
        return first[1], first[2], version, summary, first.end(), end + 4

    def summarize_response(self, data: bytes) -> SummarizedResponse | None:
        """Likewise. Its first line is not checked. Hop-by-hop lines and its length are left out."""
        if (end := data.find(b"\r\n\r\n", 0, MAX_LIST_FIELD)) < 0:
            return None
        first, *lines = data[:end].split(b"\r\n")
        summary = b"".join(map(self._shown, lines))
        if 0 in summary or b"\r" in first or not 0 < len(lines) <= MAX_REQUEST_FIELDS:
            return None
        kept, length = [], b""
        for line in lines:
            name, _, value = line.partition(b": ")
            if not (kind := self._kind_of(name.lower())) & (HOP_BY_HOP | LENGTH):
                kept.append(line)
            elif kind & LENGTH:
                length = value
        return first + b"\r\n" + summary, b"\r\n".join([*kept, b""]), length, data[end + 4 :]

    def forwarded(self, data: bytes, start: int, rewrites: Rewrites) -> bytes | None:
        """The client's own lines that the origin gets, from a head that has been summarized.

        None if it has a name twice, or over `MAX_FORWARDED_LINES` lines.
        """
        lines, kept = data[start : data.index(b"\r\n\r\n", start)].split(b"\r\n"), []
        names = set()
        for line in lines:
            name, _, value = line.partition(b": ")
            names.add(lower := name.lower())
            if self._kind_of(lower) & (HOP_BY_HOP | SET_BY_US):
                continue
            if lower not in rewrites:
                kept.append(line)
                continue
            rewrite = rewrites[lower]
            if (new := rewrite(value) if callable(rewrite) else rewrite) is not None:
                kept.append(b"%b: %b" % (name, new))
        is_plain = len(names) == len(lines) <= MAX_FORWARDED_LINES
        return b"\r\n".join([*kept, b""]) if is_plain else None

    def scan(self, data: bytes, start: int, max_size: int, max_lines: int) -> T | None:
        """The block at `start`, if it and the empty line after it are there within the limits."""
        if (found := _STRICT_LINES.match(data, start, start + max_size)) is None:
            return None
        lines, values = found[0].split(b"\r\n"), {}
        del lines[-1]
        if len(lines) > max_lines:
            return None
        for line in lines:
            name, _, value = line.partition(b": ")
            values[name.lower()] = value
        if len(lines) > len(values):
            return self._make_with_repeats(found[0])
        return self._make(found[0], values, self.kinds_of(values))

    def pick(self, data: bytes, start: int, kinds: int) -> T:
        """Just the lines of these kinds, from a head that has been summarized."""
        lines = data[start : data.index(b"\r\n\r\n", start) + 2].splitlines(keepends=True)
        block = b"".join([line for line in lines if self._kind_of(_name_of(line)) & kinds])
        picked = self.scan(block + b"\r\n", 0, len(block) + 2, len(lines))
        assert picked is not None
        return picked

    def value(self, data: bytes, start: int, name: bytes, default: bytes) -> bytes:
        """That of one field of a head that has been summarized. `name` is in lower case."""
        found = _line_named(name).findall(data, start - 1, data.index(b"\r\n\r\n", start))
        return b", ".join(found).strip() if found else default

    def kinds_of(self, names: dict[bytes, bytes]) -> int:
        return reduce(or_, map(self._kind_of, names), 0)

    def changed(
        self, values: dict[bytes, bytes], changes: Changes, earlier: Changes | None
    ) -> tuple[dict[bytes, bytes], int, Changes] | None:
        """The values after `changes`, their kinds, and all changes so far. None if none differs.

        A change to a field that is not there is ignored.
        """
        if all(values.get(name, value) == value for name, value in changes.items()):
            return None
        values, made = values.copy(), {} if earlier is None else earlier.copy()
        for name, value in changes.items():
            if name in values:
                made[name] = value
                if value is None:
                    del values[name]
                else:
                    values[name] = value
        return values, self.kinds_of(values), made

    def without(self, block: bytes, is_dropped: Callable[[bytes], object]) -> bytes:
        """`is_dropped` is given each name in lower case."""
        lines = block.splitlines(keepends=True)
        return b"".join([line for line in lines if not is_dropped(_name_of(line))])

    def edited(self, block: bytes, changes: Changes) -> bytes:
        """A field gets its new value on its first line, and loses any other."""
        kept, left = [], changes.copy()
        for line in block.splitlines(keepends=True):
            name = line.partition(b":")[0]
            if name.lower() not in changes:
                kept.append(line)
            elif (value := left.pop(name.lower(), None)) is not None:
                kept.append(b"%b: %b\r\n" % (name, value))
        return b"".join(kept)

    def template(self, head: bytes) -> tuple[bytes, bytes]:
        """`head` as a format, with `%b` for the value of each line that has any kind; and these.

        Its first line stays as it is. The values are joined by line feeds.
        """
        first, *lines = head.split(b"\r\n")
        kept, values = [first.replace(b"%", b"%%")], []
        for line in lines:
            name, colon, value = line.partition(b":")
            if colon and self._kind_of(name.lower()):
                kept.append(name.replace(b"%", b"%%") + b":%b")
                values.append(value)
            else:
                kept.append(line.replace(b"%", b"%%"))
        return b"\r\n".join(kept), b"\n".join(values)

    def _as_shown(self, line: bytes) -> bytes:
        if not _is_strict_line(line):
            return _NOT_STRICT
        name, _, value = line.partition(b": ")
        kind = self._kind_of(name.lower())
        if kind & SHOWN_WITHOUT_VALUES:
            return b"%b: %b\r\n" % (name, without_values(value))
        if kind & SHOWN_EMPTY:
            return name + b": \r\n"
        return line + b"\r\n" if kind & SHOWN_WHOLE else b""


def without_values(cookies: bytes) -> bytes:
    """It still has all that any server could take for a cookie's name."""
    return _COOKIE_VALUE.sub(b"=", cookies)


@memoized
def _line_named(name: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"\n%b: ([^\r]*+)" % re.escape(name), re.IGNORECASE)


def _name_of(line: bytes) -> bytes:
    return line.partition(b":")[0].lower()
