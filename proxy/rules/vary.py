"""Telling the variants of one URL apart (RFC 9111 §4.1).

Two requests share a variant only if the origin cannot tell them apart by the fields that it varies
on. So a variant includes every spelling of a name that an origin may read as a varied one, and
whatever a variant ignores is taken out of the request before the origin sees it.
"""

import re
from functools import lru_cache

from proxy.rules.fields import Fields, Line, folded, members

Names = tuple[bytes, ...]

# Lists of tokens, in which neither letter case nor white space around a separator means anything.
_TOKEN_LISTS = frozenset({b"accept-encoding", b"accept-language", b"accept-charset"})
_AROUND_SEPARATORS = re.compile(rb"[ \t]*([,;=])[ \t]*")
_REGION_OR_SCRIPT = re.compile(rb"(?<=-)(?:[a-z]{2}|[a-z]{4})\b")


def vary_names(response: Fields) -> Names:
    """A response with a content coding varies on `Accept-Encoding`, whether it says so or not."""
    value = response.values.get(b"vary", b"")
    if response.values.get(b"content-encoding", b"").lower() not in (b"", b"identity"):
        value += b",accept-encoding"
    return tuple(sorted(set(members(value.lower())))) if value else ()


def variant_of(names: Names, request: Fields) -> bytes:
    """Equal for two requests exactly if they match on `names`. Empty only if `names` is."""
    if not names:
        return b""
    parts, sent = [], tuple(request.values)
    for name in names:
        value = request.values.get(name)
        if value is not None and name in _TOKEN_LISTS:
            value = _tokens(value)
        parts.append(b"\n%b" % name if value is None else b"\n%b:%b" % (name, value))
        for spelling in _spellings(name, sent):
            parts.append(b"\n=%b:%b" % (spelling, request.values[spelling]))
    return b"".join(parts)


def as_matched(request: Fields) -> Fields:
    """The request without the differences that `variant_of` ignores.

    An origin may read only the first of two lines, or know only `de` and not `DE`. Its answer to
    such a request must not become the variant for those that are spelled well.
    """
    values = request.values
    usual = {name: _usual(name, values[name]) for name in _TOKEN_LISTS & values.keys()}
    if len(values) == len(request.lines) and usual.items() <= values.items():
        return request
    first_lines: dict[bytes, Line] = {}
    for name, _ in request.lines:
        lower = name.lower()
        first_lines.setdefault(lower, (name, usual.get(lower, values[lower])))
    return Fields(list(first_lines.values()))


@lru_cache(256)
def _spellings(name: bytes, sent: Names) -> Names:
    """The names in `sent` that may be read as `name`, in order; none if that is `name` alone."""
    alike = tuple(each for each in sent if folded(each) == folded(name))
    return () if alike == (name,) else alike


@lru_cache(256)
def _tokens(value: bytes) -> bytes:
    return b",".join(members(_AROUND_SEPARATORS.sub(rb"\1", value.lower())))


@lru_cache(256)
def _usual(name: bytes, value: bytes) -> bytes:
    """`value` itself if it is spelled as browsers spell it, and otherwise that spelling."""
    usual = _tokens(value)
    if name == b"accept-language":  # RFC 5646 §2.1.1: en-US, zh-Hant.
        usual = _REGION_OR_SCRIPT.sub(lambda m: m[0].title() if m[0][2:] else m[0].upper(), usual)
    return value if value.replace(b", ", b",") == usual else usual
