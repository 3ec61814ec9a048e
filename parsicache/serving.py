"""Running a service in this process: its signals, and its tie to a parent."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import select
import signal
import socket
import sys
import threading
from collections.abc import Awaitable, Iterator

from aiohttp import web

from parsicache.listening import url_of
from parsicache.memory import Collector

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def warn_if_exposed(listener: socket.socket, token: str | None, what: str, flag: str) -> None:
    if not token and not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
        log.warning("%s listens beyond loopback without a token; set %s", what, flag)


@contextlib.contextmanager
def ending_with_the_parent(supervised: bool) -> Iterator[None]:
    """End a supervised service whose input closes during long work before it has a `Lifetime`."""
    is_done = threading.Event()

    def watch() -> None:
        while not is_done.is_set():
            if select.select([sys.stdin], [], [], 0.1)[0] and not is_done.is_set():
                os._exit(0)

    if supervised:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_done.set()


class Lifetime:
    """Ends on SIGINT or SIGTERM; a second signal does not wait for the drain.

    A supervised service also ends when its standard input closes, so it cannot outlive a parent
    that was killed.
    """

    def __init__(self, supervised: bool = False) -> None:
        self.over = asyncio.Event()
        self._supervised = supervised
        loop = asyncio.get_running_loop()
        self._catch_signals()
        if supervised:
            loop.add_reader(sys.stdin.fileno(), self._orphaned)

    def announce(self, what: str, *urls: str) -> None:
        """Say that the service is ready."""
        Collector()
        if self._supervised:
            print(*urls, flush=True)
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # The parent reads no further.
        else:
            log.info(what, *urls)

    async def outlasts(self, work: Awaitable[object]) -> bool:
        """Wait for `work`, and raise what it raises. False if the end came first."""
        task, end = asyncio.ensure_future(work), asyncio.ensure_future(self.over.wait())
        await asyncio.wait([task, end], return_when=asyncio.FIRST_COMPLETED)
        end.cancel()
        if task.cancel():
            await asyncio.wait([task])
            return False
        task.result()
        return not self.over.is_set()

    @contextlib.contextmanager
    def blocking(self) -> Iterator[None]:
        """Give the signals their usual effect during work that does not yield to the event loop."""
        for number in _SIGNALS:
            asyncio.get_running_loop().remove_signal_handler(number)
        try:
            yield
        finally:
            self._catch_signals()

    def _catch_signals(self) -> None:
        for number in _SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, self._signalled, number)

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
        lifetime.announce(f"{what} listening on %s", url_of(listener))
        await lifetime.over.wait()
    finally:
        await runner.cleanup()
