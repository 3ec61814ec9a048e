"""The admin port: the live page, metrics, health, statistics, purging and experiments."""

import ipaddress
from functools import partial
from importlib.resources import files
from typing import Any

from aiohttp import web

from oracle_service.telemetry import guard, healthz, metrics_route
from policies.colours import colour_of
from proxy.admin.experiments import begin_experiment
from proxy.admin.metrics import PROXY_METRICS
from proxy.admin.purging import UnclearPurge, parse_purge
from proxy.admin.trouble import predictor_trouble
from proxy.app import Proxy
from proxy.limits import MAX_TARGET
from proxy.pipeline.purging.orders import carry_out
from proxy.rules.spelling import host_name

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
            orders = parse_purge(request.raw_path.partition("?")[2])
        except UnclearPurge as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        return web.json_response(await carry_out(proxy.context, orders))

    async def costs(request: web.Request) -> web.Response:
        if not (proxy.config.admin_token or _is_ours(request.headers.get("Host", ""), proxy)):
            raise web.HTTPForbidden(text="open this port by its address, or set --admin-token\n")
        return web.json_response(proxy.context.costs.as_json())

    app = web.Application(middlewares=[guard(lambda: proxy.config.admin_token)])
    app.router.add_get("/", page)
    app.router.add_get("/healthz", healthz)
    app.router.add_get("/stats", stats)
    app.router.add_get("/costs", costs)
    app.router.add_post("/purge", purge)
    app.router.add_post("/experiment", partial(begin_experiment, proxy))
    app.router.add_get(
        "/metrics", metrics_route(PROXY_METRICS, lambda: [({}, proxy)], proxy.oracle.flush)
    )
    return app


def _is_ours(host: str, proxy: Proxy) -> bool:
    """Any other name may be a web page's own, pointed at this port so that it can read it."""
    name = host_name(host.encode(errors="replace")).decode()
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return name in ("localhost", proxy.config.admin_host.lower())
    return True


async def collect_stats(proxy: Proxy) -> dict[str, Any]:
    """Every metric under its short name, and under `oracle` the oracle's for this proxy."""
    await proxy.oracle.flush()
    own = {metric.short_name: metric.as_json(proxy) for metric in PROXY_METRICS}
    about = {
        "name": proxy.config.name,
        "policy": proxy.config.policy.text,
        "asks": proxy.cache.asks,
        "budgeted": proxy.config.policy.factory.budgeted,
        "describes_requests": proxy.config.describe_requests,
        "experiment": proxy.experiment and proxy.experiment.name,
        "curve": proxy.catalog.curve.up_to(proxy.oracle.feed.accesses, proxy.catalog.misses),
    }
    oracle = await proxy.oracle.stats()
    drawn = [proxy.config.policy.text, *(oracle or {}).get("curves", ())]
    return (
        about
        | own
        | {
            "oracle": oracle,
            "predictor_trouble": predictor_trouble(proxy, oracle),
            "colours": {name: colour_of(name) for name in drawn},
        }
    )
