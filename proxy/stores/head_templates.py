"""Keeping once what the heads of a site's responses have in common, which is most of them.

A template is a head with `%b` in place of the values that differ from one response to the next.
"""

import re

from policies import kernels
from proxy.rules.fields import new_scanner
from proxy.rules.memo import Memo

_VARYING = re.compile(
    rb"date|expires|etag|last-modified|content-(?:range|disposition|md5)|location|link"
    rb"|surrogate-key|cache-tag|x-runtime|server-timing|[a-z0-9-]{1,32}-(?:id|time|ray)"
)
_template = new_scanner(kernels.in_use(), lambda name: bool(_VARYING.fullmatch(name))).template
_known = Memo(lambda template: template, size=128, longest=4096)


def split_head(head: bytes) -> tuple[bytes, bytes]:
    """A template and the values for it. Unless another head has had the same, b"" and the head."""
    template, values = _template(head)
    if not values:
        return b"", _known[head]
    shared = _known[template]
    return (b"", head) if shared is template else (shared, values)


def join_head(template: bytes, values: bytes) -> bytes:
    return template % tuple(values.split(b"\n")) if template else values
