"""What SIGHUP does."""

import logging

from parsicache.config.assembly import NEED_A_RESTART, Settings, Sources
from parsicache.config.remarks import remarks
from policies.errors import InputError
from proxy.app import Proxy
from proxy.config.router import Router
from proxy.config.settings import DEFAULT_ORIGIN, ProxyConfig

log = logging.getLogger(__name__)


def reload(proxy: Proxy, sources: Sources, at_start: Settings) -> None:
    """Apply the file as it is now, and read the certificates again. A fault changes nothing."""
    before, old_router, old_ceiling = proxy.config, proxy.context.router, proxy.ceiling
    fixed = {name: at_start.options[name] for name in NEED_A_RESTART}
    try:
        settings = sources.read()
        decided = {name: getattr(before, name) for name in ("seed", "oracle", "oracle_timeout")}
        config = settings.proxy_config(**fixed | decided)
        proxy.reload(config)
    except InputError as error:
        proxy.reloads["refused"] += 1
        log.error("not reloaded, so nothing has changed: %s", error)
        return
    proxy.reloads["applied"] += 1
    for name, value in fixed.items():
        if str(settings.options[name]) != str(value):
            log.warning("`%s` has changed, and needs a restart to take effect", name)
    left_behind = _left_behind(old_router, proxy.context.router)
    for remark in (*remarks(config), *_moved_origins(before, config), *left_behind):
        log.warning("%s", remark)
    if proxy.ceiling != old_ceiling:
        log.info("memory ceiling %s", proxy.ceiling)
    log.info("reloaded %s", settings.file.name or "the certificates; there is no --config file")


def _moved_origins(before: ProxyConfig, after: ProxyConfig) -> list[str]:
    return [
        f"the origin `{name}` has none of its former servers; if it is another site, purge it"
        for name in after.origins.keys() & before.origins.keys() - {DEFAULT_ORIGIN}
        if set(after.origins[name].servers).isdisjoint(before.origins[name].servers)
    ]


def _left_behind(before: Router, after: Router) -> list[str]:
    partitions = {route.partition for route in after.routes}
    return [
        f"the entries of route `{route.name}` are dropped: no route has its origin, `host`, "
        "`request_headers` and way of making entries any more"
        for route in before.routes
        if route.cache and route.origin is not None and route.partition not in partitions
    ]
