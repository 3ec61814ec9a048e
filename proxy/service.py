"""Starting and stopping a proxy's parts, in order."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator
from functools import partial

from aiohttp import web

from proxy.admin.routes import MAX_REQUEST_LINE, admin_app
from proxy.app import Proxy
from proxy.pipeline.purging.orders import apply_here, finish_purges
from proxy.server.accepting import Listener


@contextlib.asynccontextmanager
async def serving(proxy: Proxy, data: list[Listener], admin: socket.socket) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as started:
        await proxy.oracle.start()
        started.push_async_callback(proxy.oracle.close)
        started.callback(asyncio.create_task(proxy.catalog.comparison.keep_running()).cancel)
        await proxy.store.start(proxy.catalog)
        started.push_async_callback(proxy.store.close)
        if (group := proxy.purge_group) is not None:
            await group.start(partial(apply_here, proxy.context), proxy.store.settle)
            started.push_async_callback(group.close)
        started.push_async_callback(finish_purges, proxy.context)
        started.push_async_callback(proxy.access_log.close)
        started.callback(proxy.origins.close)
        started.callback(proxy.pipeline.coalescer.cancel)
        runner = web.AppRunner(
            admin_app(proxy), access_log=None, shutdown_timeout=1, max_line_size=MAX_REQUEST_LINE
        )
        await runner.setup()
        started.push_async_callback(runner.cleanup)
        await web.SockSite(runner, admin).start()
        proxy.server.start(data)
        started.push_async_callback(proxy.server.drain)
        started.callback(proxy.store.seal)
        yield
