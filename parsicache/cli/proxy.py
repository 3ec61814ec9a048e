import asyncio
import contextlib
import logging
import resource
import secrets
import signal
import socket
from collections.abc import AsyncIterator, Set
from dataclasses import replace
from typing import Any

import click
import uvloop

from oracle_service.predictors.registry import default_predictor, spelling_of
from parsicache.children import Child
from parsicache.cli.proxy_options import proxy_options, sources_of
from parsicache.config.assembly import Settings, Sources, listen_addresses
from parsicache.config.reloading import reload
from parsicache.config.remarks import remarks
from parsicache.listening import listen, listening_on, url_of
from parsicache.memory import calm_the_allocator, keep_returning_memory
from parsicache.serving import Lifetime, warn_if_exposed
from policies import kernels
from policies.registry import DEFAULT_SEED
from proxy.app import Proxy
from proxy.config.settings import ProxyConfig
from proxy.experiment import PATIENCE
from proxy.server.accepting import Listener
from proxy.service import serving

log = logging.getLogger(__name__)

Ports = tuple[list[Listener], socket.socket]
"""The data ports, and the admin port."""


@click.command("proxy")
@proxy_options
@click.pass_context
def command(context: click.Context, /, **_: Any) -> None:
    """Cache an origin's responses. SIGHUP reloads the --config file and the certificates."""
    early_reloads: list[int] = []  # Until the proxy can act on these, they must not end it.
    signal.signal(signal.SIGHUP, lambda number, _: early_reloads.append(number))
    signal.signal(signal.SIGUSR1, lambda *_: None)
    sources = sources_of(context)
    settings = sources.read()
    options = settings.options
    seed = secrets.randbits(62) if options["seed"] is None else options["seed"]
    config = settings.proxy_config(seed=seed)
    addresses = listen_addresses(options)
    with listening_on(addresses) as sockets, listen(options["admin"], "--admin") as admin:
        warn_if_exposed(admin, config.admin_token, "the admin port", "--admin-token")
        if options["oracle"] and options["predictor"]:
            log.warning("--predictor has no effect with --oracle; give it to that oracle instead")
        for remark in remarks(config):
            log.warning("%s", remark)
        with contextlib.suppress(ValueError, OSError):  # Each client takes a descriptor or two.
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        calm_the_allocator()
        pairs = zip(sockets, addresses, strict=True)
        data = [Listener(each, its.tls, its.proxy_protocol) for each, its in pairs]
        uvloop.run(_serve(sources, settings, config, (data, admin), early_reloads))


async def _serve(
    sources: Sources,
    settings: Settings,
    config: ProxyConfig,
    ports: Ports,
    early_reloads: list[int],
) -> None:
    lifetime, loop = Lifetime(settings.options["supervised"]), asyncio.get_running_loop()
    async with contextlib.AsyncExitStack() as stack:
        if settings.options["oracle"] is None:
            child = Child("oracle", _oracle_settings(settings, config))
            if not await lifetime.outlasts(stack.enter_async_context(child)):
                return
            stack.callback(asyncio.create_task(child.keep_alive()).cancel)
            config = replace(config, oracle=child.urls[0])
        proxy = Proxy(config)
        while True:
            async with _running(proxy, ports):
                loop.add_signal_handler(signal.SIGHUP, reload, proxy, sources, settings)
                loop.add_signal_handler(signal.SIGUSR1, proxy.access_log.reopen)
                if proxy.experiment is None:
                    if early_reloads:
                        reload(proxy, sources, settings)
                    await _announce(proxy, ports, lifetime, settings.options["supervised"])
                if not await lifetime.outlasts(asyncio.shield(proxy.next_experiment)):
                    return
            config = _for_experiment(proxy.config, sources.given | settings.file.options.keys())
            proxy = Proxy(config, experiment=proxy.next_experiment.result())
            if not settings.options["supervised"]:
                log.info("an experiment begins, with an empty cache and seed %d", config.seed)


@contextlib.asynccontextmanager
async def _running(proxy: Proxy, ports: Ports) -> AsyncIterator[None]:
    """It serves on copies of the sockets, so that clients queue while one proxy follows another."""
    data = [replace(each, socket=each.socket.dup()) for each in ports[0]]
    async with serving(proxy, data, ports[1].dup()):
        trimming = asyncio.create_task(keep_returning_memory(proxy.memory_in_use))
        try:
            yield
        finally:
            trimming.cancel()
            if not proxy.next_experiment.done():  # Clients are to be refused during the drain.
                for each in ports[0]:
                    each.socket.close()


def _for_experiment(config: ProxyConfig, chosen: Set[str]) -> ProxyConfig:
    """With the simulator's seed and with patience, unless the user has `chosen` these options."""
    if "seed" not in chosen:
        config = replace(config, seed=DEFAULT_SEED)
    if "oracle_timeout" not in chosen:
        config = replace(config, oracle_timeout=PATIENCE)
    if "store_timeout" not in chosen:
        config = replace(config, store=replace(config.store, timeout=PATIENCE))
    return config


async def _announce(proxy: Proxy, ports: Ports, lifetime: Lifetime, supervised: bool) -> None:
    if not supervised:
        log.info("memory ceiling %s", proxy.ceiling)
    running = (await _what_runs(proxy)).replace("%", "%%")
    text = f"proxy listening on %s, admin on %s; {running}; on {kernels.description()}"
    urls = ",".join(_url_of(each, proxy.config) for each in ports[0])
    lifetime.announce(text, urls, url_of(ports[1]))


def _url_of(listener: Listener, config: ProxyConfig) -> str:
    has_tls = listener.is_secure(config.tls_cert is not None)
    return "proxy+" * listener.proxy_protocol + url_of(listener.socket, has_tls)


async def _what_runs(proxy: Proxy) -> str:
    config = proxy.config
    text = f"capacity {config.capacity}, policy {config.policy.text}"
    if not proxy.cache.asks:
        return text
    about = await proxy.oracle.stats()
    predictor = about["predictor"] if about else "unknown until the oracle answers"
    return f"{text}, budget {config.budget}, predictor {predictor}"


def _oracle_settings(settings: Settings, config: ProxyConfig) -> dict[str, object]:
    predictor = settings.options["predictor"] or default_predictor(config.policy.text)
    return {
        "listen": "127.0.0.1:0",
        "predictor": spelling_of(predictor),
        "expected_capacity": config.capacity,
        "seed": config.seed,
        "oracle_token": config.oracle_token,
        "state": settings.options["state"],
    }
