"""Running a service in this process: its sockets, its signals, and its tie to a parent."""

import asyncio
import errno
import ipaddress
import logging
import os
import signal
import socket
import sys

from aiohttp import web

from parsicache.memory import Collector
from parsicache.values import Address
from policies.errors import InputError

log = logging.getLogger(__name__)


def listen(address: Address, flag: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server((address.host, address.port), family=family, backlog=1024)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        if error.errno == errno.EADDRINUSE:
            cause = "the port is already in use"
        raise InputError(f"cannot listen on {address}: {cause}; choose another {flag}") from error


def url_of(listener: socket.socket) -> str:
    return f"http://{Address(*listener.getsockname()[:2])}"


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

    async def serve(
        self, what: str, *listeners: socket.socket, first_has_tls: bool = False
    ) -> None:
        """Say that the service is ready, and wait for its end."""
        Collector()
        urls = list(map(url_of, listeners))
        if first_has_tls:
            urls[0] = urls[0].replace("http:", "https:")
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
        await lifetime.serve(f"{what} listening on %s", listener)
    finally:
        await runner.cleanup()
