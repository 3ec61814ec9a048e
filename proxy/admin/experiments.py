"""`POST /experiment`: empty the cache, and have the proxy start anew for a replay."""

import sys
from array import array

from aiohttp import web

from proxy.app import Proxy
from proxy.catalog.purges import EVERYTHING
from proxy.experiment import MAX_TIMES, Experiment
from proxy.pipeline.purging.orders import apply_here


async def begin_experiment(proxy: Proxy, request: web.Request) -> web.Response:
    """The body, if any, is the trace's times: 8 bytes for each request, little-endian."""
    if not proxy.config.allow_experiments:
        raise web.HTTPConflict(text="this proxy was not started with --allow-experiments\n")
    times = array("q")
    body = await request.clone(client_max_size=times.itemsize * MAX_TIMES + 1).read()
    if len(body) % times.itemsize:
        raise web.HTTPBadRequest(text="the body must have 8 bytes for each request's time\n")
    times.frombytes(body)
    if sys.byteorder == "big":
        times.byteswap()
    await apply_here(proxy.context, [EVERYTHING])
    await proxy.store.settle()
    if not proxy.next_experiment.done():
        proxy.next_experiment.set_result(Experiment(times))
    return web.json_response({"experiment": proxy.next_experiment.result().name}, status=202)
