"""Taking apart the regular expressions that plug-ins send. None of them is ever run.

One is understood if it names a prefix, a URL or a list of tags. Any other is refused.
"""

import re

from proxy.catalog.purges import EVERYTHING, Order
from proxy.rules.tags import split_tags

USAGE = "a pattern may name one prefix, as /blog/* does, or /blog/.* with X-Purge-Method: regex"
MATCH_ALL = frozenset({b".*", b"^.*", b".*$", b"^.*$", b".+", b".", b"^", b"(.*)", b"/", b"/.*"})

_LITERAL = rb"(?:[^\\^$*+?()\[\]{}|.]|\.(?![*+?{])|\\\W)"
"""A dot by itself is taken for a dot, as whoever writes /a.html means it."""
_LITERAL_AND_END = re.compile(rb"(%b*+)(\$|(?:\.\*|\(\.\*\))\$?|)" % _LITERAL)
_LITERALS = re.compile(rb"%b++" % _LITERAL)
_CHOICE = re.compile(
    rb"(?:\(\^\|,\))?\((%b++(?:\|%b++)*+)\)(?:\(,\|\$\)|\(,\.\+\)\?\$|)" % (_LITERAL, _LITERAL)
)
"""FOSHttpCache's (^|,)(a|b)(,|$), its earlier (a|b)(,.+)?$, and a bare (a|b)."""
_ESCAPE = re.compile(rb"\\(\W)")
_BEFORE_TAG, _AFTER_TAG = b"((^|,)", b"(,|$))"


class UnreadPattern(ValueError):
    """The message says what can be asked instead."""


def order_of_url_pattern(pattern: bytes) -> Order:
    """Read an expression that holds from the start of a target. Raises UnreadPattern."""
    if (found := _LITERAL_AND_END.fullmatch(pattern)) is None:
        raise UnreadPattern(USAGE)
    named = frozenset({_unescaped(found[1])})
    return Order(targets=named) if found[2] == b"$" else Order(prefixes=named)


def order_of_banned_urls(pattern: bytes) -> Order:
    """Read a BAN's `X-Url`, which without ^ matches anywhere in a target. Raises UnreadPattern."""
    if pattern in MATCH_ALL:
        return EVERYTHING
    if not pattern.startswith((b"^/", b"^\\/")) or not _LITERAL_AND_END.fullmatch(pattern, 1):
        raise UnreadPattern("X-Url is .*, a prefix such as ^/blog/, or a URL such as ^/blog/a$")
    return order_of_url_pattern(pattern[1:])


def tags_of_choice(pattern: bytes) -> list[bytes]:
    """Give the tags of an expression as FOSHttpCache makes it, or none if it is not one."""
    found = _CHOICE.fullmatch(pattern)
    return list(map(_unescaped, _LITERALS.findall(found[1]))) if found else []


def order_of_magento_pattern(pattern: bytes) -> Order:
    """Read Magento's list, in which a tag is any text, unescaped. Raises UnreadPattern."""
    if pattern == b".*":
        return EVERYTHING
    inner = pattern[len(_BEFORE_TAG) : -len(_AFTER_TAG)]
    tags = inner.split(_AFTER_TAG + b"|" + _BEFORE_TAG)
    is_framed = pattern.startswith(_BEFORE_TAG) and pattern.endswith(_AFTER_TAG)
    if not (is_framed and any(map(split_tags, tags))) or any(
        b"(^|,)" in tag or b"(,|$)" in tag for tag in tags
    ):
        raise UnreadPattern("X-Magento-Tags-Pattern is .* or a list such as ((^|,)a(,|$))")
    return Order(tags=frozenset({*tags, *map(_unescaped, tags)}))


def _unescaped(text: bytes) -> bytes:
    return _ESCAPE.sub(rb"\1", text)
