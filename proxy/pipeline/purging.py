"""Carrying out a purge, whether it came to the admin port or as PURGE to the data port."""

import json
from dataclasses import dataclass

from proxy.catalog.purges import Purge
from proxy.config.router import Router
from proxy.http.message import Request, Response, own_response, status_line
from proxy.pipeline.context import Context
from proxy.pipeline.responding.responses import Outcome, cache_status, length_line
from proxy.rules.spelling import canonical_prefix, canonical_target


@dataclass(frozen=True, slots=True)
class Order:
    """What the operator has asked to purge. Targets are as a client would send them."""

    targets: frozenset[bytes] = frozenset()
    prefixes: frozenset[bytes] = frozenset()
    tags: frozenset[bytes] = frozenset()
    host: bytes | None = None
    soft: bool = False


async def carry_out(context: Context, orders: list[Order]) -> dict[str, object]:
    """Returns the answer to give, as JSON."""
    purges = [purge for order in orders for purge in _purges(context.router, order)]
    purged = sum([await context.catalog.purge(purge) for purge in purges])
    answer: dict[str, object] = {
        "purged": purged,
        "confirmed": await context.catalog.store.settle(),
    }
    if not purged and (hint := _hint(context.router, orders[0])):
        answer["hint"] = hint
    return answer


async def answer_purge_method(context: Context, request: Request) -> Outcome:
    if not context.router.may_purge(request):
        return "error", own_response(403, "this address may not purge", b"detail=refused")
    body = json.dumps(await carry_out(context, [Order(frozenset({request.target}))])).encode()
    fields = b"Content-Type: application/json\r\nCache-Control: no-store\r\n"
    ours = length_line(200, len(body)) + cache_status(b"detail=purge")
    return "bypass", Response(200, status_line(200) + fields + ours, body)


def _purges(router: Router, order: Order) -> list[Purge]:
    reaches = None if order.host is None else router.reach_of(order.host)
    cached = {form for target in order.targets for form in router.cached_targets(target)}
    named = [
        *((target, False, None) for target in set(map(canonical_target, cached))),
        *((prefix, True, None) for prefix in set(map(canonical_prefix, order.prefixes))),
        *((b"", False, tag) for tag in order.tags),
    ]
    return [Purge(*each, reaches, order.soft) for each in named]


def _hint(router: Router, order: Order) -> str | None:
    """Why a purge that matched nothing may never match anything."""
    paths = order.targets | order.prefixes
    if any(b"*" in name for name in (*order.tags, order.host or b"")):
        return "* is no wildcard in a tag or a host; give each by its name"
    if any(b"*" in path or path.endswith(b"$") for path in paths):
        return "patterns are not read here; prefix=/a/ purges every target that starts with /a/"
    if any(b"&" in path.partition(b"?")[0] for path in paths):
        return "what follows & was read as part of the path; the options are host= and soft=true"
    routes = router.routes_for(order.host or b"")
    if any(routes.place(prefix)[1] != prefix for prefix in order.prefixes):
        return "a route drops or sorts parameters of this prefix; name it as it is cached"
    if order.host or not any(route.settings.host for route in router.routes):
        for route, _ in map(routes.place, order.targets):
            if not route.cache:
                return f"it is never cached: route {route.name} has cache = false"
    return None
