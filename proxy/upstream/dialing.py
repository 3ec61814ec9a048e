"""Opening a socket to one server, whose name may have several addresses that change."""

import asyncio
import contextlib
import ipaddress
import math
import socket
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote, urlsplit

import aiohappyeyeballs

RESOLVE_EVERY = 5.0
RESOLVE_AFTER_FAILURE = 0.5
NEXT_ADDRESS_AFTER = 0.25
"""RFC 8305 §5: how long a silent address has before the next is tried beside it."""


class Dialer:
    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self.host = parts.hostname or ""
        self._port = parts.port or (443 if parts.scheme == "https" else 80)
        self._socket_path = unquote(parts.path) if parts.scheme == "unix" else None
        self.has_name = self._socket_path is None
        with contextlib.suppress(ValueError):
            ipaddress.ip_address(self.host)
            self.has_name = False
        self._addresses: list[Any] = []
        """As `getaddrinfo` gives them, with the one that last answered first."""
        self._resolved_at = -math.inf
        self._resolving: asyncio.Task[OSError | None] | None = None

    async def dial(
        self, protocol: Callable[[], asyncio.BaseProtocol]
    ) -> tuple[asyncio.Transport, str]:
        """The connection, and the address that it went to. Raises OSError."""
        loop = asyncio.get_running_loop()
        if self._socket_path is not None:
            return (await loop.create_unix_connection(protocol, self._socket_path))[0], ""
        if not self.has_name:
            return (await loop.create_connection(protocol, self.host, self._port))[0], ""
        connected, address = await self._connect_by_name()
        return (await loop.create_connection(protocol, sock=connected))[0], address

    def still_has(self, address: str) -> bool:
        """Whether a connection to `address` may be used again. This keeps the addresses current."""
        if not self.has_name:
            return True
        if time.monotonic() - self._resolved_at > RESOLVE_EVERY:
            self._resolve()
        return any(info[4][0] == address for info in self._addresses)

    async def _connect_by_name(self) -> tuple[socket.socket, str]:
        if not self._addresses:
            if (error := await asyncio.shield(self._resolve())) is not None:
                raise error
        elif time.monotonic() - self._resolved_at > RESOLVE_EVERY:
            await asyncio.wait([self._resolve()], timeout=NEXT_ADDRESS_AFTER)
        tried = self._addresses
        try:
            return await self._race(tried)
        except OSError:
            if time.monotonic() - self._resolved_at > RESOLVE_AFTER_FAILURE:
                await asyncio.shield(self._resolve())
            if all(info in tried for info in self._addresses):
                raise
        return await self._race(self._addresses)

    async def _race(self, addresses: list[Any]) -> tuple[socket.socket, str]:
        connected = await aiohappyeyeballs.start_connection(
            addresses, happy_eyeballs_delay=NEXT_ADDRESS_AFTER
        )
        try:
            address = connected.getpeername()[0]
        except OSError:
            connected.close()
            raise
        self._addresses = sorted(self._addresses, key=lambda info: info[4][0] != address)
        return connected, address

    def _resolve(self) -> asyncio.Task[OSError | None]:
        if self._resolving is None or self._resolving.done():
            self._resolving = asyncio.create_task(self._look_up())
        return self._resolving

    async def _look_up(self) -> OSError | None:
        """If the name cannot be resolved now, the addresses that it last had stay in use."""
        loop = asyncio.get_running_loop()
        try:
            found = await loop.getaddrinfo(self.host, self._port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            return OSError(f"cannot resolve {self.host}: {error}")
        finally:
            self._resolved_at = time.monotonic()
        preferred = self._addresses[:1]
        self._addresses = sorted(found, key=lambda info: info not in preferred)
        return None
