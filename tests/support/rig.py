"""A proxy, its oracle and a scriptable origin in the test's own event loop, with a manual clock."""

import contextlib
import socket
from dataclasses import dataclass
from email.utils import formatdate

from aiohttp import web

from oracle_service.predictors.registry import parse_predictor
from oracle_service.service import Oracle, OracleConfig
from policies.capacity import Capacity
from policies.registry import parse_policy
from proxy.app import Proxy, ProxyConfig
from proxy.service import serving
from proxy.stores.registry import StoreConfig
from tests.support.http import Client, Origin, get


class Clock:
    def __init__(self):
        self.now = 2_000_000_000.0

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds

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

    async def stop(self):
        await self.running.aclose()

    @property
    def waiting(self):
        """Requests that are following a fetch."""
        fills = self.proxy.flow.coalescer._fills.values()
        return sum(len(fill.body.readers) for group in fills for fill in group)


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


async def start_rig(stack, origin, clock, oracle, settings):
    store = settings.pop("store", "memory")
    settings = {
        "origin": f"http://localhost:{origin.port}",
        "oracle_timeout": 5,
        "budget": 8,
        "seed": 1,
        **settings,
        "policy": parse_policy(settings.get("policy", "adaptive-query")),
        "capacity": Capacity.parse(str(settings.get("capacity", "64MiB"))),
    }
    store = store if isinstance(store, StoreConfig) else StoreConfig(store, timeout=5)
    proxy = Proxy(ProxyConfig(oracle=oracle, store=store, **settings), clock)
    data, admin = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))
    ports = [listener.getsockname()[1] for listener in (data, admin)]
    running = await stack.enter_async_context(contextlib.AsyncExitStack())
    await running.enter_async_context(serving(proxy, data, admin))
    return Rig(proxy, origin, clock, *ports, running)
