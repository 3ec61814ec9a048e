"""What a request to `/purge` asks for."""

import re
from urllib.parse import unquote_to_bytes

from proxy.catalog.purges import Purge
from proxy.rules.spelling import canonical_prefix, canonical_target

_SCHEME_AND_HOST = re.compile(
    rb"^[A-Za-z][\w+.-]*://(?:[^/?#\[\]]+|\[[\w:.%]+\][:\d]*)(?:/|(?=[?#]|$))"
)
_SECOND_ORDER = re.compile(r"[^?]*&(?:url|prefix|all)=")


class UnclearPurge(ValueError):
    """The message says how to put it."""


def parse_purge(query: str) -> set[Purge]:
    """`query` is as it was sent. A value runs to its end, so that a target can be pasted whole."""
    if query == "all=true":
        return {Purge(b"", is_prefix=True)}
    kind, _, value = query.partition("=")
    if kind not in ("url", "prefix") or not value or _SECOND_ORDER.match(value):
        raise UnclearPurge("give one of url=/path, prefix=/path or all=true")
    targets = [target for target in map(_target_in, _readings(value)) if target.startswith(b"/")]
    if not targets:
        raise UnclearPurge(f"{kind} must start with /, or be a whole URL")
    canonical = canonical_prefix if kind == "prefix" else canonical_target
    return {Purge(canonical(target), kind == "prefix") for target in targets}


def _readings(value: str) -> set[bytes]:
    """People paste a target as it is, or encode it once more. Purging too much is the safe side."""
    sent = value.encode(errors="surrogateescape")
    return {sent, unquote_to_bytes(sent), unquote_to_bytes(sent.replace(b"+", b" "))}


def _target_in(url: bytes) -> bytes:
    return _SCHEME_AND_HOST.sub(b"/", url)
