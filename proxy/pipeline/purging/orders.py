"""Carrying out an order to purge, wherever it has come from."""

from collections.abc import Iterable

from proxy.catalog.purges import Order, Purge
from proxy.config.router import Router
from proxy.pipeline.context import Context
from proxy.rules.spelling import canonical_prefix, canonical_target


async def carry_out(context: Context, orders: list[Order]) -> dict[str, object]:
    """Here and in the whole purge group. Returns the answer to give, as JSON."""
    purged, group = await apply_here(context, orders), context.purge_group
    published = group is None or await group.publish(orders)
    answer: dict[str, object] = {
        "purged": purged,
        "confirmed": await context.catalog.store.settle() and published,
    }
    if not purged and (hint := _hint(context.router, orders[0])):
        answer["hint"] = hint
    return answer


async def apply_here(context: Context, orders: list[Order]) -> int:
    purged = 0
    for order in orders:
        if order.is_invalidation:
            purged += _invalidate_here(context, order.host or b"", order.targets)
        else:
            for purge in _purges(context.router, order):
                purged += await context.catalog.purge(purge)
    return purged


def invalidate(context: Context, host: bytes, targets: set[bytes]) -> bool:
    """Remove what a GET for each target would have been served. False if there was nothing."""
    if context.purge_group is not None:
        routes = context.router.routes_for(host)
        cached = frozenset(routes.place(target)[1] for target in targets)  # Without credentials.
        context.purge_group.announce(Order(cached, host=host, is_invalidation=True))
    return _invalidate_here(context, host, targets) > 0


def _invalidate_here(context: Context, host: bytes, targets: Iterable[bytes]) -> int:
    routes, reaches = context.router.routes_for(host), context.router.reach_of(host)
    cached = (canonical_target(routes.place(target)[1]) for target in targets)
    return sum(context.catalog.invalidate(Purge(target, reaches=reaches)) for target in cached)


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
