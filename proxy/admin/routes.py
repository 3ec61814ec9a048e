"""The admin port: the live page, metrics, health, statistics and purging."""

from importlib.resources import files
from typing import Any

from aiohttp import web

from oracle_service.telemetry import guard, healthz, metrics_route
from proxy.admin.metrics import PROXY_METRICS
from proxy.admin.purging import UnclearPurge, parse_purge
from proxy.app import Proxy
from proxy.limits import MAX_TARGET

_PAGE_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; "
    "script-src 'unsafe-inline'; style-src 'unsafe-inline'"
)
MAX_REQUEST_LINE = 3 * MAX_TARGET + 1024
"""Enough to name the longest target that can be cached, with every byte escaped."""


def admin_app(proxy: Proxy) -> web.Application:
    html = files("proxy.admin").joinpath("live.html").read_text("utf-8")

    async def page(request: web.Request) -> web.Response:
        return web.Response(
            text=html, content_type="text/html", headers={"Content-Security-Policy": _PAGE_POLICY}
        )

    async def stats(request: web.Request) -> web.Response:
        return web.json_response(await collect_stats(proxy))

    async def purge(request: web.Request) -> web.Response:
        try:
            purges = parse_purge(request.raw_path.partition("?")[2])
        except UnclearPurge as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        purged = sum([await proxy.catalog.purge(each) for each in purges])
        return web.json_response({"purged": purged, "confirmed": await proxy.store.settle()})

    app = web.Application(middlewares=[guard(proxy.config.admin_token)])
    app.router.add_get("/", page)
    app.router.add_get("/healthz", healthz)
    app.router.add_get("/stats", stats)
    app.router.add_post("/purge", purge)
    app.router.add_get(
        "/metrics", metrics_route(PROXY_METRICS, lambda: [({}, proxy)], proxy.oracle.flush)
    )
    return app


async def collect_stats(proxy: Proxy) -> dict[str, Any]:
    """Every metric under its short name, and under `oracle` the oracle's for this proxy."""
    await proxy.oracle.flush()
    own = {metric.short_name: metric.as_json(proxy) for metric in PROXY_METRICS}
    about = {
        "name": proxy.config.name,
        "policy": proxy.config.policy.text,
        "budgeted": proxy.cache.policy.budgeted,
        "curve": proxy.catalog.curve.up_to(proxy.oracle.feed.accesses, proxy.catalog.misses),
    }
    return about | own | {"oracle": await proxy.oracle.stats()}
