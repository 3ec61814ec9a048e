"""Requests to purge on the data port, in the forms that plug-ins for Varnish and nginx send.

Each is carried out or refused. The origin would answer 200, and the plug-in would believe it.
"""

import json
import re
from dataclasses import replace

from proxy.catalog.purges import EVERYTHING, Order
from proxy.config.router import Router
from proxy.http.message import Request, Response, own_response, status_line
from proxy.pipeline.context import Context
from proxy.pipeline.purging import patterns
from proxy.pipeline.purging.orders import carry_out
from proxy.pipeline.purging.patterns import MATCH_ALL, USAGE, UnreadPattern
from proxy.pipeline.responding.responses import Outcome, cache_status, length_line
from proxy.rules.tags import split_tags

PURGE_PATH = b"/purge"
"""Nginx Helper asks for a GET of the URL with this before it, or of /purgeall."""

_TAG_METHODS = (b"PURGEKEYS", b"PURGETAGS")
_METHODS = frozenset({b"PURGE", b"SOFTPURGE", b"BAN", b"URIBAN", *_TAG_METHODS})
_SOFT_TAG_FIELD = b"xkey-softpurge"
_TAG_FIELDS = (
    *(b"xkey", b"xkey-purge", _SOFT_TAG_FIELD, b"surrogate-key", b"x-drupal-cache-tags"),
    *(b"cache-tags", b"cache-tag", b"purge-cache-tags", b"x-cache-tags"),
)
_MAGENTO_FIELD = b"x-magento-tags-pattern"
_SELECTING_WORDS = frozenset({b"tag", b"tags", b"regex", b"pattern", b"ban"})
"""A field with one of these in its name says what to purge, so it must not be overlooked."""
_IN_A_PATTERN = re.compile(rb"[*^$()]")
_LIKE_A_PATTERN = re.compile(rb"[*\\]|[.\])]\+|\$\Z|\A[\^(]|\A[^?\[]*+\[")
_LIKE_A_WILDCARD = re.compile(rb"(?:[.\])]|\\[dw])[*+]")


def asks_to_purge(router: Router, request: Request) -> bool:
    """Whether the proxy answers this request itself, with a purge or a refusal."""
    if not router.purgers:
        return False
    if request.method in _METHODS:
        return True
    if request.method != b"GET" or _after_purge_path(request.target) is None:
        return False
    # The site may have pages there, which its visitors must still get.
    agent = request.fields.values.get(b"user-agent", b"")
    return router.may_purge(request) or agent.startswith(b"WordPress/")


async def answer_purge_method(context: Context, request: Request) -> Outcome:
    """Carry out or refuse a request that `asks_to_purge`."""
    router = context.router
    if not router.may_purge(request):
        return "error", own_response(403, "this address may not purge", b"detail=refused")
    try:
        orders = orders_of(request, router.routes[-1].defaults.tag_fields)
        answer = await carry_out(context, orders)
        # A page or a tag may have such a name. If none has, it was more likely meant as a pattern.
        names = (name for order in orders for name in order.targets | order.tags)
        suspect = _LIKE_A_WILDCARD if _delimits_tags(request) else _LIKE_A_PATTERN
        if not answer["purged"] and any(map(suspect.search, names)):
            raise UnreadPattern(f"nothing has this name; {USAGE}")
    except UnreadPattern as error:
        return "error", own_response(400, str(error), b"detail=refused")
    body = json.dumps(answer).encode()
    fields = b"Content-Type: application/json\r\nCache-Control: no-store\r\n"
    ours = length_line(200, len(body)) + cache_status(b"detail=purge")
    return "bypass", Response(200, status_line(200) + fields + ours, body)


def orders_of(request: Request, more_tag_fields: tuple[bytes, ...] = ()) -> list[Order]:
    """Read what a request asks to purge. Raises UnreadPattern."""
    values, method = request.fields.values, request.method
    tag_fields = (*_TAG_FIELDS, *more_tag_fields)
    for name in sorted(values.keys() - {_MAGENTO_FIELD, *tag_fields}):
        if not _SELECTING_WORDS.isdisjoint(name.split(b"-")):
            raise UnreadPattern(f"{name.title().decode()} is not read; {USAGE}")
    orders = [_of_tags(name, values[name]) for name in tag_fields if name in values]
    if _MAGENTO_FIELD in values:
        orders.append(patterns.order_of_magento_pattern(values[_MAGENTO_FIELD]))
    if b"clear-cache" in values:
        orders.append(EVERYTHING)
    if not orders and method in _TAG_METHODS:
        raise UnreadPattern(f"{method.decode()} needs its tags in xkey-purge or X-Cache-Tags")
    orders = orders or _of_urls(request)
    return [replace(order, soft=True) for order in orders] if method == b"SOFTPURGE" else orders


def _of_tags(name: bytes, value: bytes) -> Order:
    chosen = patterns.tags_of_choice(value)
    # Drupal's plug-in joins them with a bar, which may also be part of one.
    listed = split_tags(value) + split_tags(value.replace(b"|", b" "))
    if not listed or (not chosen and b"|" in value and _IN_A_PATTERN.search(value)):
        raise UnreadPattern(f"{name.title().decode()} must list tags, each by its name")
    if chosen and value.endswith(b")") and not value.endswith(b"$)"):
        chosen += split_tags(value)  # The brackets may be part of a tag.
    return Order(tags=frozenset(chosen or listed), soft=name == _SOFT_TAG_FIELD)


def _of_urls(request: Request) -> list[Order]:
    values, target = request.fields.values, request.target
    if request.method == b"BAN":
        if values.get(b"x-content-type", b".*") not in MATCH_ALL:
            raise UnreadPattern("X-Content-Type must be .*; ban by tag or by X-Url")
        if b"x-url" in values:
            return [patterns.order_of_banned_urls(values[b"x-url"])]
    targets = [] if request.method == b"GET" else [target]
    if page := _after_purge_path(target):
        targets.append(page)
    method = values.get(b"x-purge-method", b"default").lower()
    return [_of_target(each, method) for each in targets]


def _of_target(target: bytes, method: bytes) -> Order:
    if method == b"regex":
        return patterns.order_of_url_pattern(target)
    if method not in (b"default", b"exact"):
        raise UnreadPattern("X-Purge-Method is default, exact or regex")
    if method == b"default" and target.endswith(b"*") and b"*" not in target[:-1]:
        return Order(prefixes=frozenset({target[:-1].removesuffix(b".")}))
    return Order(frozenset({target}))


def _after_purge_path(target: bytes) -> bytes | None:
    if target == PURGE_PATH + b"all":
        return b"/*"
    return target.removeprefix(PURGE_PATH) if target.startswith(PURGE_PATH + b"/") else None


def _delimits_tags(request: Request) -> bool:
    """Whether it marks where each tag starts and ends, so that odd text in one is no surprise."""
    values = request.fields.values
    choices = (patterns.tags_of_choice(values.get(name, b"")) for name in _TAG_FIELDS)
    return _MAGENTO_FIELD in values or any(choices)
