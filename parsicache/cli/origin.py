import socket

import click
import uvloop
from aiohttp import web

from loadgen.replay.origin import origin_server
from parsicache.cli import options
from parsicache.cli.options import option
from parsicache.listening import listen
from parsicache.serving import serve_app
from parsicache.values import Address


@click.command("origin")
@option(
    "--listen", "address", type=options.ADDRESS, default="127.0.0.1:8083", help="Where to serve."
)
@option("--delay", type=options.DURATION, default="0ms", help="Wait this long before each answer.")
@options.supervised
def command(address: Address, delay: float, supervised: bool) -> None:
    """Serve a cacheable, checkable body for any path."""

    async def serve(listener: socket.socket) -> None:
        runner = web.ServerRunner(origin_server(delay), shutdown_timeout=1)
        await serve_app(runner, listener, "origin", supervised)

    uvloop.run(serve(listen(address, "--listen")))
