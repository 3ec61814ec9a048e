"""Carrying out an order to purge, wherever it has come from.

An order is read under the routes in force, and under those that reloads have replaced. Otherwise a
reload back to them could serve a purged page from an entry of another name.
"""

import asyncio
from collections.abc import Callable, Iterable

from proxy.catalog.purges import Order, Purge
from proxy.config.router import Router
from proxy.pipeline.context import Context
from proxy.rules.spelling import canonical_prefix, canonical_target
from proxy.rules.tags import split_tags


async def carry_out(context: Context, orders: list[Order]) -> dict[str, object]:
    """Purge here and in the whole group, and return the answer to give, as JSON.

    The purge is a task of its own, so it goes on if its sender leaves.
    """
    task = asyncio.create_task(_carry_out(context, orders))
    context.purges.add(task)
    task.add_done_callback(context.purges.discard)
    return await asyncio.shield(task)


async def finish_purges(context: Context) -> None:
    """Wait for those under way, which need the store and the group."""
    if context.purges:
        await asyncio.wait(context.purges)


async def _carry_out(context: Context, orders: list[Order]) -> dict[str, object]:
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
    """Purge this proxy alone, and count the entries covered."""
    invalidated, purges = 0, []
    for order in orders:
        if order.is_invalidation:
            invalidated += _invalidate_here(context, order.host or b"", order.targets)
        else:
            purges += _purges(context.routers, order)
    return invalidated + await context.catalog.purge(*purges)


def invalidate(context: Context, host: bytes, targets: set[bytes]) -> bool:
    """Remove what a GET for each target would have been served. False if there was nothing."""
    if context.purge_group is not None:
        routes = context.router.routes_for(host)
        cached = frozenset(routes.place(target)[1] for target in targets)  # Without credentials.
        context.purge_group.announce(Order(cached, host=host, is_invalidation=True))
    return _invalidate_here(context, host, targets) > 0


def _invalidate_here(context: Context, host: bytes, targets: Iterable[bytes]) -> int:
    routers = context.routers
    cached = {router.routes_for(host).place(each)[1] for router in routers for each in targets}
    reaches = _reach_of(routers, host)
    purges = (Purge(canonical_target(target), reaches=reaches) for target in cached)
    return sum(map(context.catalog.invalidate, purges))


def _purges(routers: list[Router], order: Order) -> list[Purge]:
    reaches = None if order.host is None else _reach_of(routers, order.host)
    cached = {form for r in routers for each in order.targets for form in r.cached_targets(each)}
    named = [
        *((target, False) for target in set(map(canonical_target, cached))),
        *((prefix, True) for prefix in set(map(canonical_prefix, order.prefixes))),
    ]
    purges = [Purge(*each, None, reaches, order.soft) for each in named]
    for *others, last in filter(None, map(split_tags, order.tags)):
        purges.append(Purge(b"", False, last, reaches, order.soft, frozenset(others)))
    return purges


def _reach_of(routers: list[Router], host: bytes) -> Callable[[bytes], bool]:
    tests = [router.reach_of(host) for router in routers]
    return lambda url: any(reaches(url) for reaches in tests)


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
