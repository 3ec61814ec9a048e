"""Checking, indexing and editing a head's field lines without taking them apart.

A *block* is field lines in strict form: each is a name, a colon, one space, a value with no white
space around it, and CRLF. Nearly every head arrives so. `proxy/http/heads.py` rewrites the others.
`proxy/compiled/scanner.pyx` is the compiled twin of this module.
"""

import re
from collections.abc import Callable, Iterable
from functools import reduce
from operator import or_

from proxy.rules.memo import Memo

_STRICT_LINES = re.compile(
    rb"(?:[!#$%&'*+.^_`|~0-9A-Za-z-]++: (?:(?![ \t])[\t -~\x80-\xff]++(?<![ \t]))?\r\n)*+(?=\r\n)"
)

Scanned = tuple[bytes, dict[bytes, bytes], int, int]
"""A block; its values by lower-case name, of repeats the last; its kinds; its number of lines."""


class Scanner:
    def __init__(self, kind_of: Callable[[bytes], int]) -> None:
        """`kind_of` gives some bits for a name in lower case. A block's kinds are their union."""
        self._kind_of = Memo(kind_of, size=1024, longest=64).__getitem__

    def scan(self, data: bytes, start: int, max_size: int) -> Scanned | None:
        """The block at `start`, if it and the empty line after it are there within `max_size`."""
        if (found := _STRICT_LINES.match(data, start, start + max_size)) is None:
            return None
        lines, values = found[0].split(b"\r\n"), {}
        del lines[-1]
        for line in lines:
            name, _, value = line.partition(b": ")
            values[name.lower()] = value
        return found[0], values, self.kinds_of(values), len(lines)

    def kinds_of(self, names: Iterable[bytes]) -> int:
        return reduce(or_, map(self._kind_of, names), 0)

    def without(self, block: bytes, is_dropped: Callable[[bytes], object]) -> bytes:
        """`is_dropped` is given each name in lower case."""
        lines = block.splitlines(keepends=True)
        return b"".join([line for line in lines if not is_dropped(_name_of(line))])

    def edited(self, block: bytes, changes: dict[bytes, bytes | None]) -> bytes:
        """A field gets its new value on its first line, and loses any other. None removes it."""
        kept, left = [], changes.copy()
        for line in block.splitlines(keepends=True):
            name = line.partition(b":")[0]
            if name.lower() not in changes:
                kept.append(line)
            elif (value := left.pop(name.lower(), None)) is not None:
                kept.append(b"%b: %b\r\n" % (name, value))
        return b"".join(kept)


def _name_of(line: bytes) -> bytes:
    return line.partition(b":")[0].lower()
