"""Which directives govern a response: `CDN-Cache-Control` if it is valid, else `Cache-Control`."""

import re
from types import MappingProxyType

from proxy.rules.fields import Directives, Fields, directives, members
from proxy.rules.memo import memoized

_KEY = rb"[a-z*][a-z0-9_.*-]*"
_ITEM = (
    rb'(?:-?\d{1,15}(?:\.\d{1,3})?|"(?:[^"\\]|\\["\\])*+"|[A-Za-z*][\w:/!#$%&\'*+.^`|~-]*|\?[01])'
)
_DICTIONARY_MEMBER = re.compile(rb"(%b)(?:=(%b))?(?:; *%b(?:=%b)?)*+" % (_KEY, _ITEM, _KEY, _ITEM))
_NUMERIC = {b"max-age", b"s-maxage", b"stale-while-revalidate", b"stale-if-error"}


def response_directives(fields: Fields) -> tuple[Directives, bool]:
    """The directives, and whether they are targeted, which sets `Expires` aside (RFC 9213 §2.2)."""
    values = fields.values
    if b"cdn-cache-control" in values and (targeted := _targeted(values[b"cdn-cache-control"])):
        return targeted, True
    return directives(values.get(b"cache-control", b"")), False


@memoized
def _targeted(value: bytes) -> Directives | None:
    """RFC 9213 §2.1: a structured dictionary. One that does not parse is ignored whole."""
    found: dict[bytes, bytes | None] = {}
    for member in members(value):
        match = _DICTIONARY_MEMBER.fullmatch(member)
        if match is None or (match[1] in _NUMERIC and not (match[2] or b"").isdigit()):
            return None
        if match[2] != b"?0":
            found[match[1]] = match[2]
    return MappingProxyType(found)
