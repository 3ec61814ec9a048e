import asyncio
import contextlib
import resource
import secrets
import socket
from dataclasses import fields
from typing import Any

import click
import uvloop

from oracle_service.predictors.registry import default_predictor
from parsicache.children import Child
from parsicache.cli import options
from parsicache.cli.options import COUNT, DURATION, SIZE, TIMEOUT, option
from parsicache.serving import Lifetime, listen, warn_if_exposed
from policies.capacity import format_size
from policies.errors import InputError
from policies.registry import default_policy
from proxy.app import Proxy
from proxy.config.settings import ProxyConfig
from proxy.limits import Limits
from proxy.rules.freshness import Defaults
from proxy.service import serving
from proxy.stores.registry import StoreConfig

_LIMITS = Limits()


@click.command("proxy")
@option("--origin", type=options.URL, required=True, help="The site to cache, http or https.")
@option("--listen", type=options.ADDRESS, default="127.0.0.1:8080", help="The data port.")
@option("--admin", type=options.ADDRESS, default="127.0.0.1:8081", help="The admin port.")
@options.policy
@option("--capacity", type=options.CAPACITY, default="256MiB", help="Objects (500) or bytes.")
@options.budget
@option("--seed", type=int, help="Seeds the policy. Drawn at random if not given.")
@option(
    "--oracle", type=options.URL, help="A running oracle. Without it, one is started as a child."
)
@option("--oracle-timeout", type=TIMEOUT, default="20ms", help="The longest a miss waits for it.")
@option("--oracle-token", type=options.TOKEN, help="The token that the oracle requires.")
@option(
    "--max-query-rate",
    type=options.POSITIVE,
    help="Keys asked a second, at most, on top of the budget.",
)
@options.predictor
@options.state
@option(
    "--store",
    default="memory",
    help="memory, or a URL: redis://, rediss://, unix://, redis+cluster://.",
)
@option("--store-prefix", default=StoreConfig.prefix, help="The start of every Redis key.")
@option("--store-timeout", type=TIMEOUT, default="250ms", help="The longest Redis is waited for.")
@option(
    "--name",
    type=options.NAME,
    default="proxy",
    help="Tells replicas apart in Redis and the oracle.",
)
@option("--default-ttl", type=DURATION, default="0s", help="Lifetime where the origin gives none.")
@option(
    "--stale-if-error", type=DURATION, default="0s", help="Default for the directive of that name."
)
@option(
    "--preserve-host", is_flag=True, help="Forward the client's Host, and cache each host apart."
)
@option(
    "--public-scheme",
    type=click.Choice(["http", "https"]),
    default="http",
    help="Sent as X-Forwarded-Proto.",
)
@option(
    "--origin-ca",
    type=click.Path(exists=True, dir_okay=False),
    help="Trust these CAs (PEM) for the origin.",
)
@option(
    "--access-log", help="Append a line in combined format for each request; - is standard output."
)
@option("--admin-token", type=options.TOKEN, help="Require this token on the admin port.")
@option(
    "--max-object-size",
    type=SIZE,
    default=format_size(_LIMITS.max_object_size),
    help="Larger bodies are streamed, not stored.",
)
@option(
    "--max-buffered",
    type=SIZE,
    default=format_size(_LIMITS.max_buffered),
    help="Bodies in transit to or from the store, in all.",
)
@option(
    "--max-entries",
    type=COUNT,
    default=_LIMITS.max_entries,
    help="Evict beyond this, whatever the capacity.",
)
@option(
    "--max-connections",
    type=COUNT,
    default=_LIMITS.max_connections,
    help="Clients beyond this get 503.",
)
@option(
    "--client-timeout",
    type=TIMEOUT,
    default=f"{_LIMITS.client_timeout:g}s",
    help="For a slow or idle client.",
)
@option(
    "--origin-timeout",
    type=TIMEOUT,
    default=f"{_LIMITS.origin_timeout:g}s",
    help="For a silent origin.",
)
@option(
    "--drain-timeout",
    type=DURATION,
    default=f"{_LIMITS.drain_timeout:g}s",
    help="For requests under way at SIGTERM.",
)
@options.supervised
def command(**settings: Any) -> None:
    """Cache an origin's responses."""
    if settings["seed"] is None:
        settings["seed"] = secrets.randbits(62)
    settings["policy"] = settings["policy"] or default_policy(settings["capacity"])
    if settings["oracle"] and settings["state"]:
        raise InputError("--state belongs to the oracle: with --oracle, give it to that process")
    data, admin = listen(settings["listen"], "--listen"), listen(settings["admin"], "--admin")
    warn_if_exposed(admin, settings["admin_token"], "the admin port", "--admin-token")
    with contextlib.suppress(ValueError, OSError):  # Each client takes a descriptor or two.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    uvloop.run(_serve(settings, data, admin))


async def _serve(settings: dict[str, Any], data: socket.socket, admin: socket.socket) -> None:
    lifetime = Lifetime(settings["supervised"])
    async with contextlib.AsyncExitStack() as stack:
        if settings["oracle"] is None:
            child = await stack.enter_async_context(Child("oracle", _oracle_settings(settings)))
            stack.callback(asyncio.create_task(child.keep_alive()).cancel)
            settings["oracle"] = child.urls[0]
        proxy = Proxy(_config(settings))
        await stack.enter_async_context(serving(proxy, data, admin))
        running = (await _what_runs(proxy)).replace("%", "%%")
        await lifetime.serve(f"proxy listening on %s, admin on %s; {running}", data, admin)


async def _what_runs(proxy: Proxy) -> str:
    config = proxy.config
    text = f"capacity {config.capacity}, policy {config.policy.text}"
    if not proxy.cache.asks:
        return text
    about = await proxy.oracle.stats()
    predictor = about["predictor"] if about else "unknown until the oracle answers"
    return f"{text}, budget {config.budget}, predictor {predictor}"


def _oracle_settings(settings: dict[str, Any]) -> dict[str, object]:
    passed = {name: settings[name] for name in ("seed", "oracle_token", "state")}
    predictor = settings["predictor"] or default_predictor(settings["policy"].text)
    return passed | {"listen": "127.0.0.1:0", "predictor": predictor.text}


def _config(settings: dict[str, Any]) -> ProxyConfig:
    grouped: dict[str, Any] = {
        "store": StoreConfig(
            settings["store"], settings["store_prefix"], settings["store_timeout"]
        ),
        "defaults": Defaults(settings["default_ttl"], settings["stale_if_error"]),
        "limits": Limits(**{field.name: settings[field.name] for field in fields(Limits)}),
    }
    merged = settings | grouped
    return ProxyConfig(**{field.name: merged[field.name] for field in fields(ProxyConfig)})
