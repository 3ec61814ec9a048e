"""Telling the variants of one URL apart (RFC 9111 §4.1)."""

from proxy.rules.fields import Fields, members

Names = tuple[bytes, ...]

# Lists of tokens, in which neither letter case nor white space means anything.
_TOKEN_LISTS = frozenset({b"accept-encoding", b"accept-language", b"accept-charset"})


def vary_names(response: Fields) -> Names:
    value = response.values.get(b"vary")
    return tuple(sorted(set(members(value.lower())))) if value else ()


def variant_of(names: Names, request: Fields) -> bytes:
    """Equal for two requests exactly if they match on `names`. Empty only if `names` is."""
    if not names:
        return b""
    parts = []
    for name in names:
        value = request.values.get(name)
        if value is not None and name in _TOKEN_LISTS:
            value = b",".join(members(value.lower().translate(None, b" \t")))
        parts.append(b"\n%b" % name if value is None else b"\n%b:%b" % (name, value))
    return b"".join(parts)
