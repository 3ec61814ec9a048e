"""Telling the variants of one URL apart (RFC 9111 §4.1).

Two requests share a variant only if the origin cannot tell them apart by the fields that it varies
on. So a variant includes every spelling of a name that an origin may read as a varied one, and
whatever a variant ignores is taken out of the request before the origin sees it.
"""

import re

from proxy.rules.fields import Fields, Line, members
from proxy.rules.memo import memoized
from proxy.rules.names import ODD_NAME, REPEATED, folded
from proxy.rules.scanner import Changes

Names = tuple[bytes, ...]

ONLY_CODING = (b"accept-encoding",)
"""What nearly every site varies on."""

_SEPARATOR = re.compile(rb"([,;=])")
_REGION_OR_SCRIPT = re.compile(rb"(?<=-)(?:[a-z]{2}|[a-z]{4})\b")


def vary_names(response: Fields) -> Names:
    """A response with a content coding varies on `Accept-Encoding`, whether it says so or not."""
    value, coding = response.values.get(b"vary", b""), response.values.get(b"content-encoding")
    if coding and coding.lower() != b"identity":
        value += b",accept-encoding"
    return _names_in(value)


@memoized
def _names_in(vary: bytes) -> Names:
    return tuple(sorted(set(members(vary.lower()))))


def variant_of(names: Names, request: Fields) -> bytes:
    """Equal for two requests exactly if they match on `names`. Empty only if `names` is."""
    if not names:
        return b""
    values, has_odd_names = request.values, request.kinds & ODD_NAME
    if names == ONLY_CODING and not has_odd_names and b"accept-encoding" in values:
        return _variant_by_coding(values[b"accept-encoding"])
    spellings = _by_folding(request) if has_odd_names or not all(map(_is_folded, names)) else {}
    parts = []
    for name in names:
        parts.append(b"\n%b" % _compared(name, values[name]) if name in values else b"\n%b" % name)
        if spellings and spellings.get(folded(name), [name]) != [name]:
            alike = spellings.pop(folded(name))
            parts += (b"\n=%b" % _compared(each, values[each]) for each in alike)
    return b"".join(parts)


def selects(request: Fields, names: Names, variant: bytes) -> bool:
    """Whether `request` matches `variant` on `names`, which are some of those that it is for."""
    return set(variant_of(names, request).split(b"\n")) <= set(variant.split(b"\n"))


def as_matched(request: Fields) -> Fields:
    """The request without the differences that `variant_of` ignores.

    An origin may read only the first of two lines, or know only `de` and not `DE`. Its answer to
    such a request must not become the variant for those that are spelled well.
    """
    values = request.values
    usual: Changes = {}
    for name, spell in USUAL_SPELLINGS.items():
        if name in values and (spelled := spell(values[name])) != values[name]:
            usual[name] = spelled
    if not request.kinds & REPEATED:
        return request.changed(usual) if usual else request
    first_lines: dict[bytes, Line] = {}
    for name, _ in request.lines:
        lower = name.lower()
        first_lines.setdefault(
            lower, (name, values[lower] if (new := usual.get(lower)) is None else new)
        )
    return Fields.of_lines(first_lines.values())


@memoized
def _variant_by_coding(value: bytes) -> bytes:
    return b"\n%b" % _compared(b"accept-encoding", value)


def _compared(name: bytes, value: bytes) -> bytes:
    return b"%b:%b" % (name, _tokens(value) if name in USUAL_SPELLINGS else value)


@memoized
def _is_folded(name: bytes) -> bool:
    return folded(name) == name


def _by_folding(request: Fields) -> dict[bytes, list[bytes]]:
    """The names that were sent, in order, by what a server may read them as."""
    alike: dict[bytes, list[bytes]] = {}
    for name in request.values:
        alike.setdefault(folded(name), []).append(name)
    return alike


@memoized
def _tokens(value: bytes) -> bytes:
    tight = b"".join(part.strip(b" \t") for part in _SEPARATOR.split(value.lower()))
    return b",".join(members(tight))


@memoized
def _usual_codings(value: bytes) -> bytes:
    return b", ".join(members(_tokens(value)))


@memoized
def _usual_languages(value: bytes) -> bytes:
    """RFC 5646 §2.1.1: en-US, zh-Hant."""
    return _REGION_OR_SCRIPT.sub(
        lambda m: m[0].title() if m[0][2:] else m[0].upper(), _tokens(value)
    )


USUAL_SPELLINGS = {
    b"accept-encoding": _usual_codings,
    b"accept-language": _usual_languages,
    b"accept-charset": _tokens,
}
"""Lists in which letter case and white space mean nothing, and how browsers spell each."""
