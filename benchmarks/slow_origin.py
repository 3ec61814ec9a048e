"""A directory, as slow as a CMS: `python -m benchmarks.slow_origin PORT DIRECTORY`."""

import asyncio
import sys
from pathlib import Path

from aiohttp import web

SECONDS, AT_ONCE = 0.02, 16


def serve(port, site):
    workers, served = asyncio.Semaphore(AT_ONCE), 0

    async def answer(request):
        nonlocal served
        if request.path in ("/healthz", "/status"):
            return web.Response(text=f"\n\n0 0 {served}")  # As nginx lays it out.
        async with workers:
            await asyncio.sleep(SECONDS)
        served += 1
        body = (site / request.path[1:]).read_bytes()
        return web.Response(body=body, headers={"Cache-Control": "max-age=86400"})

    (app := web.Application()).router.add_get("/{name}", answer)
    web.run_app(app, host="127.0.0.1", port=port, access_log=None, print=None)


if __name__ == "__main__":
    serve(int(sys.argv[1]), Path(sys.argv[2]))
