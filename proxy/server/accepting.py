"""Accepting connections, and answering a first plain request that is a hit from the bare socket.

A balancer that keeps no connections sends one request on each. Setting up and closing the event
loop's transport would cost such a hit more than all the rest.
"""

import asyncio
import errno
import logging
import socket
import ssl
from dataclasses import dataclass
from typing import Any, Protocol, cast

from proxy.http.client import Client
from proxy.http.peer import LONG_WRITE
from proxy.limits import Limits
from proxy.rules.fields import summarize
from proxy.rules.senders import Addresses
from proxy.server.connection import Connection, Service
from proxy.server.proxy_protocol import read_client_address
from proxy.server.responder import Answer

log = logging.getLogger(__name__)

BACKLOG = 4096
MAX_AT_ONCE = 64
MAX_AWAITING_HEADER = 1024
LOG_INTERVAL = 10.0
FIRST_READ = 16 * 1024
PAUSE = 0.1
"""For so long nothing is accepted, once the process has run out of descriptors or memory."""
_EXHAUSTED = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM})
_NO_WAIT, _IPV4 = int(socket.MSG_DONTWAIT), int(socket.AF_INET)


@dataclass(frozen=True)
class Listener:
    socket: socket.socket
    tls: bool | None = None
    """None means whenever there is a certificate."""
    proxy_protocol: bool = False

    def is_secure(self, has_certificate: bool) -> bool:
        return has_certificate and self.tls is not False


class Host(Service, Protocol):
    tls: ssl.SSLContext | None
    trusted: Addresses
    limits: Limits

    def has_room(self) -> bool:
        """For one more connection."""

    def secured(self, connection: Connection) -> asyncio.Protocol:
        """`connection` under TLS."""


class _Bare:
    """A client that has no transport yet."""

    secure = can_wait = False
    address = b""


class Acceptor:
    def __init__(self, listener: Listener, host: Host) -> None:
        self.several_came = False
        """At the last turn. Their requests were under way together, though none is now."""
        self.setting_up: set[asyncio.Task[None]] = set()
        self._awaiting_header: set[asyncio.Task[None]] = set()
        self._settings, self._listener = listener, listener.socket
        self._host, self._bare = host, _Bare()
        self._family = int(self._listener.family)
        self._loop = asyncio.get_running_loop()
        self._is_exhausted, self._quiet_until = False, 0.0
        if self._family != socket.AF_UNIX:
            self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._listener.listen(BACKLOG)
        self._listener.setblocking(False)
        self._listen()

    def close(self) -> None:
        self._loop.remove_reader(self._listener)
        self._listener.close()
        for task in self._awaiting_header:
            task.cancel()

    def _listen(self) -> None:
        if self._listener.fileno() >= 0:
            self._loop.add_reader(self._listener, self._accept)

    def _accept(self) -> None:
        accepted = []
        try:
            for _ in range(MAX_AT_ONCE):  # `accept` would wrap each one, which takes as long again.
                accepted.append(self._listener._accept())  # type: ignore[attr-defined]
        except OSError as error:
            if error.errno in _EXHAUSTED:
                self._pause(error)
            else:
                self._is_exhausted = False
        self.several_came = len(accepted) > 1
        secure = self._settings.is_secure(self._host.tls is not None)
        for descriptor, peer in accepted:
            bare = socket.SocketType(self._family, socket.SOCK_STREAM, 0, descriptor)
            address = peer[0].encode() if self._family == _IPV4 else _other_address(peer)
            try:
                if self._settings.proxy_protocol:
                    self._serve_balancer(bare, address, secure)
                elif secure:
                    self._set_up_soon(self._wrapped(bare), address, True, b"")
                else:
                    self._serve(bare, address)
            except OSError:
                pass  # The client has gone.
            except Exception:
                log.exception("a request failed")
            bare.close()

    def _serve(self, bare: socket.SocketType, address: bytes) -> None:
        """If it is to stay open, `bare` is detached."""
        try:
            data = bare.recv(FIRST_READ, _NO_WAIT)
        except BlockingIOError:
            data = b""
        answer, client = None, self._bare
        if (head := summarize(data, 0)) and head[5] == len(data) and self._host.has_room():
            client.address = address
            answer = self._host.answer_at_once(cast(Client, client), data, head)
        if answer is not None and not answer[2] and len(answer[1]) <= LONG_WRITE:
            unsent = answer[0] + answer[1]
            unsent = unsent[bare.send(unsent, _NO_WAIT) :]  # A new socket has room for some of it.
            if not unsent:
                return
            answer = unsent, b"", False
        self._set_up_soon(self._wrapped(bare), address, False, answer or data)

    def _serve_balancer(self, bare: socket.SocketType, address: bytes, secure: bool) -> None:
        if not self._host.trusted.has(address):
            self._log_refusal(address, "it is not in trusted_proxies")
        elif len(self._awaiting_header) >= MAX_AWAITING_HEADER:
            self._host.was_shed()
        else:
            task = self._loop.create_task(self._read_header(self._wrapped(bare), address, secure))
            self._awaiting_header.add(task)
            task.add_done_callback(self._awaiting_header.discard)

    async def _read_header(self, link: socket.socket, balancer: bytes, secure: bool) -> None:
        with link:
            try:
                link.setblocking(False)
                async with asyncio.timeout(self._host.limits.client_timeout):
                    address = await read_client_address(link) or balancer
                # The event loop may still know this descriptor from the reads so far.
                copy = link.dup()
            except ValueError as error:
                self._log_refusal(balancer, str(error))
            except OSError as error:  # Or it has gone, as a health check does, or taken too long.
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    self._host.was_shed()
            else:
                self._set_up_soon(copy, address, secure, b"")

    def _wrapped(self, bare: socket.SocketType) -> socket.socket:
        return socket.socket(self._family, socket.SOCK_STREAM, 0, bare.detach())

    def _set_up_soon(
        self, link: socket.socket, address: bytes, secure: bool, begun: bytes | Answer
    ) -> None:
        connection = Connection(self._host, address, secure, begun)
        protocol = self._host.secured(connection) if secure else connection
        task = self._loop.create_task(self._set_up(link, protocol))
        self.setting_up.add(task)
        task.add_done_callback(self.setting_up.discard)

    async def _set_up(self, link: socket.socket, protocol: asyncio.Protocol) -> None:
        try:
            await self._loop.connect_accepted_socket(lambda: protocol, link)
        except OSError:
            link.close()

    def _log_refusal(self, address: bytes, cause: str) -> None:
        if self._loop.time() >= self._quiet_until:
            self._quiet_until = self._loop.time() + LOG_INTERVAL
            log.warning(
                "closed a connection from %s to a proxy+ address: %s", address.decode(), cause
            )

    def _pause(self, error: OSError) -> None:
        if not self._is_exhausted:
            log.warning("cannot accept connections for now: %s", error.strerror)
        self._is_exhausted = True
        self._loop.remove_reader(self._listener)
        self._loop.call_later(PAUSE, self._listen)


def _other_address(peer: Any) -> bytes:
    """A client on a unix socket counts as one on loopback. One on [::] may have come by IPv4."""
    if not isinstance(peer, tuple):
        return b"127.0.0.1"
    address: bytes = peer[0].encode()
    return address.removeprefix(b"::ffff:") if b"." in address else address
