"""Running a service in this process: its signals, and its tie to a parent."""

import asyncio
import ipaddress
import logging
import os
import signal
import socket
import sys

from aiohttp import web

from parsicache.listening import url_of
from parsicache.memory import Collector

log = logging.getLogger(__name__)


def warn_if_exposed(listener: socket.socket, token: str | None, what: str, flag: str) -> None:
    if not token and not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
        log.warning("%s listens beyond loopback without a token; set %s", what, flag)


class Lifetime:
    """Ends on SIGINT or SIGTERM; a second signal does not wait for the drain.

    A supervised service also ends when its standard input closes, so it cannot outlive a parent
    that was killed.
    """

    def __init__(self, supervised: bool = False) -> None:
        self.over = asyncio.Event()
        self._supervised = supervised
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._signalled, number)
        if supervised:
            loop.add_reader(sys.stdin.fileno(), self._orphaned)

    async def serve(self, what: str, *urls: str) -> None:
        """Say that the service is ready, and wait for its end."""
        Collector()
        if self._supervised:
            print(*urls, flush=True)
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # The parent reads no further.
        else:
            log.info(what, *urls)
        await self.over.wait()

    def _signalled(self, number: int) -> None:
        if self.over.is_set():
            os._exit(128 + number)
        self.over.set()

    def _orphaned(self) -> None:
        asyncio.get_running_loop().remove_reader(sys.stdin.fileno())
        self.over.set()


async def serve_app(
    runner: web.AppRunner | web.ServerRunner, listener: socket.socket, what: str, supervised: bool
) -> None:
    lifetime = Lifetime(supervised)
    await runner.setup()
    try:
        await web.SockSite(runner, listener, backlog=1024).start()
        await lifetime.serve(f"{what} listening on %s", url_of(listener))
    finally:
        await runner.cleanup()
