"""The syntax that the heads of requests and responses share (RFC 9112 §2, §5).

We accept what both nginx and Varnish accept, wherever it can be read in only one way. llhttp and
h11 refuse some of that, such as raw UTF-8 in a target, so the parsing is our own. What is accepted
is written out again in strict form, so that no lenience reaches the next hop.

That takes in any upper-case method, lines that end in a bare LF, spaces after a chunk's size, a
loosely formed status line, and the same length given twice in a response.
"""

import re

from proxy.limits import MAX_HEAD
from proxy.rules.fields import Fields, members, scan_fields
from proxy.rules.memo import memoized

_END = re.compile(rb"\n\r?\n")
_EMPTY_LINES = re.compile(rb"[\r\n]+")
_FIELD = re.compile(
    rb"^([!#$%&'*+.^_`|~0-9A-Za-z-]++):[ \t]*+([^\x00-\x08\x0a-\x1f\x7f]*+)\r?\n", re.MULTILINE
)
_MAX_LENGTH_DIGITS = 18


class Malformed(ValueError):
    """The bytes are not HTTP, or could be read in more than one way."""


class HeadReader:
    """Gathers a head from reads of any size. No byte is searched or copied over and over."""

    __slots__ = ("partial",)

    def __init__(self) -> None:
        self.partial = bytearray()
        """The start of a head. If it is longer than `MAX_HEAD`, the caller must give up."""

    def read(self, data: bytes, start: int) -> tuple[bytes | None, int]:
        """The head, once it is whole, and the place up to which `data` has been used."""
        partial, stop = self.partial, start + MAX_HEAD + 1
        if not partial:
            if skipped := _EMPTY_LINES.match(data, start):
                return None, skipped.end()
            if found := _END.search(data, start, stop):
                return data[start : found.end()], found.end()
        had = len(partial)
        partial += data[start:stop]
        if (found := _END.search(partial, max(0, had - 2))) is None:
            return None, len(data)
        self.partial = bytearray()
        return bytes(partial[: found.end()]), start + found.end() - had


def parse_fields(block: bytes) -> Fields:
    """`block` is the field lines and the empty line after them. A line may end in a bare LF."""
    if (fields := scan_fields(block, 0, len(block), len(block))) is not None:
        return fields
    lines = _FIELD.findall(block)
    if len(lines) != block.count(b"\n") - 1:
        raise Malformed("a field is folded, or has a character that it may not have")
    if b" \r" in block or b" \n" in block or b"\t" in block:
        lines = [(name, value.rstrip(b" \t")) for name, value in lines]
    return Fields.of_lines(lines)


def with_plain_length(fields: Fields) -> Fields:
    """`Content-Length`, if it is there, is then a short number with no leading zeros."""
    if (value := fields.values.get(b"content-length")) is None:
        return fields
    digits = value.lstrip(b"0") or b"0"
    if not value.isdigit() or len(digits) > _MAX_LENGTH_DIGITS:
        raise Malformed("Content-Length is not one number")
    return fields if digits == value else fields.changed({b"content-length": digits})


@memoized
def connection_options(connection: bytes) -> frozenset[bytes]:
    return frozenset(members(connection.lower()))


def keeps_alive(version: str, fields: Fields) -> bool:
    """§9.3"""
    options = connection_options(fields.values.get(b"connection", b""))
    return b"close" not in options and (version != "1.0" or b"keep-alive" in options)
