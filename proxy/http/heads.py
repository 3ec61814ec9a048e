"""The syntax that the heads of requests and responses share (RFC 9112 §2, §5).

We accept what both nginx and Varnish accept, wherever it can be read in only one way. llhttp and
h11 refuse some of that, such as raw UTF-8 in a target, so the parsing is our own. What is accepted
is written out again in strict form, so that no lenience reaches the next hop.
"""

import re

from proxy.rules.fields import Fields, members

_END = re.compile(rb"\n\r?\n")
_FIELD = re.compile(
    rb"^([!#$%&'*+.^_`|~0-9A-Za-z-]+):[ \t]*+([^\x00-\x08\x0a-\x1f\x7f]*)\r?\n", re.MULTILINE
)
_MAX_LENGTH_DIGITS = 18


class Malformed(ValueError):
    """The bytes are not HTTP, or could be read in more than one way."""


def end_of_head(data: bytes, start: int) -> int | None:
    """The place after the first empty line from `start` on; None if it has not come yet."""
    found = _END.search(data, start)
    return found.end() if found else None


def parse_fields(block: bytes) -> Fields:
    """`block` is the field lines and the empty line after them. A line may end in a bare LF."""
    lines = _FIELD.findall(block)
    if len(lines) != block.count(b"\n") - 1:
        raise Malformed("a field is folded, or has a character that it may not have")
    return Fields(lines)


def content_length(value: bytes) -> int:
    if not value.isdigit() or len(digits := value.lstrip(b"0")) > _MAX_LENGTH_DIGITS:
        raise Malformed("Content-Length is not one number")
    return int(digits or 0)


def connection_options(fields: Fields) -> list[bytes]:
    value = fields.values.get(b"connection")
    return members(value.lower()) if value else []


def keeps_alive(version: str, fields: Fields) -> bool:
    """§9.3"""
    options = connection_options(fields)
    return b"close" not in options and (version != "1.0" or b"keep-alive" in options)
