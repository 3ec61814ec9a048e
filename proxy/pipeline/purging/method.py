"""PURGE on the data port, in the forms that plug-ins for Varnish and nginx send.

A regular expression is never run. It is taken apart if it names a prefix or a list of tags.
"""

import json
import re

from proxy.catalog.purges import EVERYTHING, Order
from proxy.http.message import Request, Response, own_response, status_line
from proxy.pipeline.context import Context
from proxy.pipeline.purging.orders import carry_out
from proxy.pipeline.responding.responses import Outcome, cache_status, length_line
from proxy.rules.tags import split_tags

_SOFT_TAG_FIELD = b"xkey-softpurge"
_TAG_FIELDS = (
    *(b"xkey", b"xkey-purge", _SOFT_TAG_FIELD, b"surrogate-key"),
    *(b"cache-tags", b"cache-tag", b"purge-cache-tags", b"x-cache-tags"),
)
_MAGENTO_FIELD = b"x-magento-tags-pattern"
_UNREAD_FIELDS = (b"x-purge-regex", b"x-cache-tags-pattern", b"x-ban-url")
_MAGENTO_TAG = re.compile(rb"\(\(\^\|,\)([\w.:-]++)\(,\|\$\)\)(?:\|(?!\Z)|\Z)")
_LITERAL_AND_END = re.compile(
    rb"((?:[^\\^$*+?()\[\]{}|.]|\.(?![*+?{])|\\\W)*+)(\$|(?:\.\*|\(\.\*\))\$?|)"
)
_ESCAPE = re.compile(rb"\\(.)")
_IN_A_PATTERN = re.compile(rb"[*^$()]")
_LIKE_A_PATTERN = re.compile(rb"[*\\]|[.\]]\+|\$\Z|\A[^?\[]*+\[")
_USAGE = "a pattern may name one prefix, as /blog/* does, or /blog/.* with X-Purge-Method: regex"


class UnreadPattern(ValueError):
    """The message says what can be asked instead."""


async def answer_purge_method(context: Context, request: Request) -> Outcome:
    if not context.router.may_purge(request):
        return "error", own_response(403, "this address may not purge", b"detail=refused")
    try:
        orders = orders_of(request)
        answer = await carry_out(context, orders)
        # A page or a tag may have such a name. If none has, it was more likely meant as a pattern.
        names = (name for order in orders for name in order.targets | order.tags)
        if not answer["purged"] and any(map(_LIKE_A_PATTERN.search, names)):
            raise UnreadPattern(f"nothing has this name; {_USAGE}")
    except UnreadPattern as error:
        return "error", own_response(400, str(error), b"detail=refused")
    body = json.dumps(answer).encode()
    fields = b"Content-Type: application/json\r\nCache-Control: no-store\r\n"
    ours = length_line(200, len(body)) + cache_status(b"detail=purge")
    return "bypass", Response(200, status_line(200) + fields + ours, body)


def orders_of(request: Request) -> list[Order]:
    """Raises UnreadPattern."""
    values, target = request.fields.values, request.target
    for name in _UNREAD_FIELDS:
        if name in values:
            raise UnreadPattern(f"{name.title().decode()} is not read; {_USAGE}")
    orders = [_of_tags(name, values[name]) for name in _TAG_FIELDS if name in values]
    if _MAGENTO_FIELD in values:
        orders.append(_of_magento_pattern(values[_MAGENTO_FIELD]))
    if orders:
        return orders
    method = values.get(b"x-purge-method", b"default").lower()
    if method == b"regex":
        return [_of_regular_expression(target)]
    if method not in (b"default", b"exact"):
        raise UnreadPattern("X-Purge-Method is default, exact or regex")
    if method == b"default" and target.endswith(b"*") and b"*" not in target[:-1]:
        return [Order(prefixes=frozenset({target[:-1].removesuffix(b".")}))]
    return [Order(frozenset({target}))]


def _of_tags(name: bytes, value: bytes) -> Order:
    # Drupal's plug-in joins them with a bar, which may also be part of one.
    tags = frozenset(split_tags(value) + split_tags(value.replace(b"|", b" ")))
    if not tags or _IN_A_PATTERN.search(value):
        raise UnreadPattern(f"{name.title().decode()} must list tags, each by its name")
    return Order(tags=tags, soft=name == _SOFT_TAG_FIELD)


def _of_magento_pattern(pattern: bytes) -> Order:
    if pattern == b".*":
        return EVERYTHING
    if not pattern or _MAGENTO_TAG.sub(b"", pattern):
        raise UnreadPattern("X-Magento-Tags-Pattern is .* or a list such as ((^|,)a(,|$))")
    return Order(tags=frozenset(_MAGENTO_TAG.findall(pattern)))


def _of_regular_expression(pattern: bytes) -> Order:
    """A dot by itself is taken for a dot, as whoever writes /a.html means it."""
    if (found := _LITERAL_AND_END.fullmatch(pattern)) is None:
        raise UnreadPattern(_USAGE)
    named = frozenset({_ESCAPE.sub(rb"\1", found[1])})
    return Order(targets=named) if found[2] == b"$" else Order(prefixes=named)
