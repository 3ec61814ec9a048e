"""What a request to `/purge` asks for."""

import re
from dataclasses import replace
from urllib.parse import parse_qsl, unquote_to_bytes

from proxy.catalog.purges import Order
from proxy.rules.tags import split_tags

_SCHEME_AND_HOST = re.compile(
    rb"^[A-Za-z][\w+.-]*://(?:[^/?#\[\]]+|\[[\w:.%]+\][:\d]*)(?:/|(?=[?#]|$))"
)
_WITH_TARGET = re.compile(r"((?:(?:host|soft)=[^&]*&)*)(url|prefix)=(.+)", re.DOTALL)
_TRAILING_OPTIONS = re.compile(r"(?:&(?:host|soft)=[^&]*){1,2}$")
_SECOND_ORDER = re.compile(r"[^?]*&(?:url|prefix|all|tag)=")
_USAGE = "give one of url=/path, prefix=/path, tag=NAME, host=NAME or all=true"


class UnclearPurge(ValueError):
    """The message says how to put it."""


def parse_purge(query: str) -> list[Order]:
    """`query` is as it was sent. A target runs to its end, so that it can be pasted whole."""
    found = _WITH_TARGET.fullmatch(query)
    if found is None:
        return [_without_target(_pairs(query))]
    leading, kind, value = found.groups()
    if _SECOND_ORDER.match(value):
        raise UnclearPurge(_USAGE)
    as_pasted = _with_target(kind, value, leading)
    if (trailing := _TRAILING_OPTIONS.search(value)) is None:
        return [as_pasted]
    target = value[: trailing.start()]
    try:
        return [_with_target(kind, target, leading + trailing[0]), as_pasted]
    except UnclearPurge:
        if "?" in target:  # Then they are the target's own parameters.
            return [as_pasted]
        raise


def _pairs(query: str) -> list[tuple[str, bytes]]:
    pairs = parse_qsl(query.replace("+", "%2B"), keep_blank_values=True, errors="surrogateescape")
    return [(name, value.encode(errors="surrogateescape")) for name, value in pairs]


def _options(pairs: list[tuple[str, bytes]]) -> Order:
    hosts, softs = ([value for name, value in pairs if name == key] for key in ("host", "soft"))
    if softs not in ([], [b"true"], [b"false"]):
        raise UnclearPurge("soft is true or false")
    if len(hosts) > 1 or not all(re.fullmatch(rb"[^/\s]+", host) for host in hosts):
        raise UnclearPurge("host is one name, such as host=www.example.com")
    return Order(host=hosts[0].lower() if hosts else None, soft=softs == [b"true"])


def _without_target(pairs: list[tuple[str, bytes]]) -> Order:
    order = _options(pairs)
    rest = [pair for pair in pairs if pair[0] not in ("host", "soft")]
    if rest == [("all", b"true")] or (order.host and not rest):
        return replace(order, prefixes=frozenset({b""}))
    if not rest or not all(name == "tag" and split_tags(value) for name, value in rest):
        raise UnclearPurge(_USAGE)
    # A plus sign may be itself, or a form's space.
    values = [reading for _, value in rest for reading in (value, value.replace(b"+", b" "))]
    return replace(order, tags=frozenset(tag for value in values for tag in split_tags(value)))


def _with_target(kind: str, value: str, options: str) -> Order:
    """People paste a target as it is, or encode it once more. Purging too much is the safe side."""
    sent = value.encode(errors="surrogateescape")
    readings = {sent, unquote_to_bytes(sent), unquote_to_bytes(sent.replace(b"+", b" "))}
    paths = (_SCHEME_AND_HOST.sub(b"/", reading) for reading in readings)
    targets = frozenset(path for path in paths if path.startswith(b"/"))
    if not targets:
        raise UnclearPurge(f"{kind} must start with /, or be a whole URL")
    order = _options(_pairs(options))
    return replace(order, targets=targets) if kind == "url" else replace(order, prefixes=targets)
