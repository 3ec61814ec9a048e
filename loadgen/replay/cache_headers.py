"""Whether a response was a hit, in the words of any cache."""

import re
from collections.abc import Iterable

_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*"')
_HIT_PARAMETER = re.compile(r";\s*hit(?:=\?1)?\s*(?:;|$)")
_HIT_WORD = re.compile(r"(?<![a-z])(?:hit|stale|updating)(?![a-z])")
_MISS_WORD = re.compile(r"(?<![a-z])(?:miss|refresh|bypass|expired|revalidated)")


def was_hit(headers: Iterable[tuple[str, str]]) -> bool | None:
    """None if nothing says. Of several caches, the one nearest the client speaks last."""
    verdict = aged = None
    for name, value in headers:
        name = name.lower()
        if name == "cache-status":  # RFC 9211
            verdict = _HIT_PARAMETER.search(_QUOTED.sub("", value).rpartition(",")[2]) is not None
        elif name in ("x-cache", "x-cache-status", "x-proxy-cache", "cf-cache-status"):
            words = value.lower().rpartition(",")[2].partition(" from ")[0]
            verdict = _HIT_WORD.search(words) is not None and _MISS_WORD.search(words) is None
        elif name == "x-varnish":  # A hit names the request that filled the cache too.
            verdict = len(value.split()) > 1
        elif name == "age":
            aged = value.strip().lstrip("0").isdigit()
    return aged if verdict is None else verdict
