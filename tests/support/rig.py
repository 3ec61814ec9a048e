"""A proxy, its oracle and a scriptable origin in the test's own event loop, with a manual clock."""

import asyncio
import contextlib
import json
import socket
from dataclasses import dataclass
from email.utils import formatdate
from types import SimpleNamespace

from aiohttp import web

from oracle_service import wire
from oracle_service.client import OracleClient
from oracle_service.models import OracleConfig
from oracle_service.predictors.registry import parse_predictor
from oracle_service.service import Oracle
from parsicache.cli.proxy import command as proxy_command
from parsicache.cli.proxy_options import sources_of
from parsicache.config.reloading import reload
from policies.capacity import Capacity
from policies.registry import parse_policy
from proxy.app import Proxy
from proxy.clock import Clock as ProxyClock
from proxy.config.settings import ProxyConfig
from proxy.server.accepting import Listener
from proxy.service import serving
from proxy.stores.registry import StoreConfig
from proxy.upstream.settings import OriginSettings
from tests.support.http import Client, Origin, get


class Clock:
    def __init__(self):
        self.now = 2_000_000_000.0
        self.elapsed = 0.0

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds
        self.elapsed += seconds

    def set_back(self, seconds):
        self.now -= seconds

    def date(self, offset=0):
        return formatdate(self.now + offset, usegmt=True)


@dataclass
class Rig:
    proxy: Proxy
    origin: Origin
    clock: Clock
    port: int
    admin_port: int
    running: contextlib.AsyncExitStack

    async def get(self, *arguments, **options):
        return await get(self.port, *arguments, **options)

    async def connect(self):
        return await Client.connect(self.port)

    async def purge(self, query, headers=None):
        return await get(self.admin_port, f"/purge?{query}", headers, "POST")

    async def stats(self):
        return json.loads((await get(self.admin_port, "/stats")).body)

    async def stop(self):
        await self.running.aclose()

    @property
    def waiting(self):
        """Requests that are following a fetch."""
        coalescer = self.proxy.pipeline.coalescer
        return len(coalescer.short_fetches) + sum(len(f.body.readers) for f in coalescer.fetches)


@contextlib.asynccontextmanager
async def running_oracle(predictor="mean", port=0, **config):
    oracle = Oracle(OracleConfig(parse_predictor(predictor), 1, **config))
    runner = web.AppRunner(oracle.app(), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    oracle.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
    try:
        yield oracle
    finally:
        await runner.cleanup()


@contextlib.asynccontextmanager
async def scripted_oracle():
    """It keeps every batch, and answers 1 for each key while `running` is set."""
    oracle = SimpleNamespace(batches=[], running=asyncio.Event())
    oracle.running.set()

    async def serve(request):
        link = web.WebSocketResponse()
        await link.prepare(request)
        await link.receive()
        async for message in link:
            oracle.batches += (batches := wire.decode_batches(message.data))
            await oracle.running.wait()
            replies = [wire.Reply([1.0] * len(wire.unpack(batch.query))) for batch in batches]
            await link.send_bytes(wire.encode(replies))
        return link

    runner = web.ServerRunner(web.Server(serve), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    oracle.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
    try:
        yield oracle
    finally:
        await runner.cleanup()


@contextlib.asynccontextmanager
async def connected(url, name="a", timeout=5, **options):
    client = OracleClient(url, name, Capacity(2), timeout, **options)
    await client.start()
    try:
        yield client
    finally:
        await client.close()


def ask(client, keys):
    """The answer to a query whose timeout starts at once."""
    client.calls.start_timeout(call := client.ask(keys))
    return call.answer


def feed(client, keys):
    client.feed.keys += keys
    client.feed.sizes += [1] * len(keys)


async def start_rig(stack, origin, clock, oracle, settings):
    store = settings.pop("store", "memory")
    url = settings.pop("origin", f"http://localhost:{origin.port}")
    settings = {
        "origins": {"default": OriginSettings((url,), ca=settings.pop("origin_ca", None))},
        "oracle_timeout": 5,
        "budget": 8,
        "seed": 1,
        **settings,
        "policy": parse_policy(settings.get("policy", "adaptive-query")),
        "capacity": Capacity.parse(str(settings.get("capacity", "64MiB"))),
    }
    store = store if isinstance(store, StoreConfig) else StoreConfig(store, timeout=5)
    return await _serve(stack, origin, clock, ProxyConfig(oracle=oracle, store=store, **settings))


async def start_from_file(stack, origin, clock, oracle, path, text, *flags):
    """`{origin}` in `text` is the origin's URL. The rig's `reload` applies another text."""

    def save(text):
        path.write_text(text.replace("{origin}", f"http://127.0.0.1:{origin.port}"))

    def reload_with(text):
        save(text)
        reload(rig.proxy, sources, settings)

    save(text)
    flags = ["--config", path, "--oracle", oracle, "--oracle-timeout", "5s", *flags]
    sources = sources_of(proxy_command.make_context("proxy", list(map(str, flags))))
    settings = sources.read()
    rig = await _serve(stack, origin, clock, settings.proxy_config(seed=1))
    rig.reload = reload_with
    return rig


async def _serve(stack, origin, clock, config):
    proxy = Proxy(config, ProxyClock(clock, lambda: clock.elapsed))
    data, admin = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))
    ports = [listener.getsockname()[1] for listener in (data, admin)]
    running = await stack.enter_async_context(contextlib.AsyncExitStack())
    await running.enter_async_context(serving(proxy, [Listener(data)], admin))
    return Rig(proxy, origin, clock, *ports, running)
