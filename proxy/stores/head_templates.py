"""Keeping once what the heads of a site's responses have in common, which is most of them.

A template is a head with `%b` in place of the values that differ from one response to the next.
"""

import re

from proxy.rules.memo import Memo

_VARYING_VALUES = re.compile(
    rb"(\n(?:date|expires|etag|last-modified|content-(?:range|disposition|md5)|location|link"
    rb"|surrogate-key|cache-tag|x-runtime|server-timing|[a-z0-9-]{1,32}-(?:id|time|ray)):)([^\r\n]*)",
    re.IGNORECASE,
)
_known = Memo(lambda template: template, size=128, longest=4096)


def split_head(head: bytes) -> tuple[bytes, bytes]:
    """A template and the values for it. Unless another head has had the same, b"" and the head."""
    pieces = _VARYING_VALUES.split(head)
    if not (values := pieces[2::3]):
        return b"", _known[head]
    pieces[2::3] = [b"%b"] * len(values)
    if b"%" in head:
        pieces[::3] = [piece.replace(b"%", b"%%") for piece in pieces[::3]]
    template = b"".join(pieces)
    shared = _known[template]
    return (b"", head) if shared is template else (shared, b"\n".join(values))


def join_head(template: bytes, values: bytes) -> bytes:
    return template % tuple(values.split(b"\n")) if template else values
