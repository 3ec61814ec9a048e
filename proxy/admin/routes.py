"""The admin port: the live page, metrics, health, statistics and purging."""

import re
from importlib.resources import files
from typing import Any
from urllib.parse import quote, unquote_to_bytes

from aiohttp import web

from oracle_service.telemetry import guard, healthz, metrics_route
from proxy.admin.metrics import PROXY_METRICS
from proxy.app import Proxy

_PAGE_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; "
    "script-src 'unsafe-inline'; style-src 'unsafe-inline'"
)
_ALREADY_A_TARGET = "".join(map(chr, range(0x21, 0x7F)))


def admin_app(proxy: Proxy) -> web.Application:
    html = files("proxy.admin").joinpath("live.html").read_text("utf-8")

    async def page(request: web.Request) -> web.Response:
        return web.Response(
            text=html, content_type="text/html", headers={"Content-Security-Policy": _PAGE_POLICY}
        )

    async def stats(request: web.Request) -> web.Response:
        return web.json_response(await collect_stats(proxy))

    async def purge(request: web.Request) -> web.Response:
        kind, value = _purge_order(request.rel_url.raw_query_string)
        remove = proxy.flow.purge_target if kind == "url" else proxy.flow.purge_prefix
        purged = sum([await remove(spelling) for spelling in _spellings(value)])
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
        "curve": proxy.index.curve.up_to(proxy.oracle.feed.accesses, proxy.index.misses),
    }
    return about | own | {"oracle": await proxy.oracle.stats()}


def _purge_order(query: str) -> tuple[str, str]:
    """The kind of purge, and its value as it was sent."""
    kind, _, value = query.partition("=")
    if query == "all=true":
        return "prefix", ""
    if (
        kind not in ("url", "prefix")
        or not value
        or any(f"&{other}=" in value for other in ("url", "prefix", "all"))
    ):
        raise web.HTTPBadRequest(text="give one of url=/path, prefix=/path or all=true\n")
    if not _path(unquote_to_bytes(value)).startswith(b"/"):
        raise web.HTTPBadRequest(text=f"{kind} must start with /, or be a whole URL\n")
    return kind, value


def _spellings(value: str) -> set[bytes]:
    """People paste a target as it is, or encode it once more. Purging too much is the safe side."""
    decoded = {unquote_to_bytes(value), unquote_to_bytes(value.replace("+", " "))}
    encoded = {quote(each, safe=_ALREADY_A_TARGET).encode() for each in decoded}
    return {_path(each) for each in {value.encode(errors="surrogateescape"), *decoded, *encoded}}


def _path(url: bytes) -> bytes:
    return re.sub(rb"^\w+://[\w.:-]+(?:/|$)|^\w+://\[[\w:]+\][:\d]*(?:/|$)", b"/", url)
