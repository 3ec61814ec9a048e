"""Accepting plain connections, and answering a first request that is a hit from the bare socket.

A balancer that keeps no connections sends one request on each. Setting up and closing the event
loop's transport would cost such a hit more than all the rest.
"""

import asyncio
import errno
import logging
import socket
from typing import Protocol, cast

from proxy.http.client import Client
from proxy.http.peer import LONG_WRITE
from proxy.rules.fields import summarize
from proxy.server.connection import Connection, Service
from proxy.server.responder import Answer

log = logging.getLogger(__name__)

MAX_AT_ONCE = 64
FIRST_READ = 16 * 1024
PAUSE = 0.1
"""For so long nothing is accepted, once the process has run out of descriptors or memory."""
_EXHAUSTED = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM})
_NO_WAIT = int(socket.MSG_DONTWAIT)


class Host(Service, Protocol):
    def has_room(self) -> bool:
        """For one more connection."""


class _Bare:
    """A client that has no transport yet."""

    secure = can_wait = False
    address = b""


class Acceptor:
    def __init__(self, listener: socket.socket, host: Host) -> None:
        self.several_came = False
        """At the last turn. Their requests were under way together, though none is now."""
        self.setting_up: set[asyncio.Task[None]] = set()
        self._listener, self._host, self._bare = listener, host, _Bare()
        self._family = int(listener.family)
        self._loop = asyncio.get_running_loop()
        self._is_exhausted = False
        listener.setblocking(False)
        self._listen()

    def close(self) -> None:
        self._loop.remove_reader(self._listener)
        self._listener.close()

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
        for descriptor, peer in accepted:
            bare = socket.SocketType(self._family, socket.SOCK_STREAM, 0, descriptor)
            try:
                self._serve(bare, peer[0].encode())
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
        wrapped = socket.socket(self._family, socket.SOCK_STREAM, 0, bare.detach())
        task = self._loop.create_task(self._set_up(wrapped, answer or data))
        self.setting_up.add(task)
        task.add_done_callback(self.setting_up.discard)

    async def _set_up(self, wrapped: socket.socket, begun: bytes | Answer) -> None:
        connection = Connection(self._host, secure=False, begun=begun)
        try:
            await self._loop.connect_accepted_socket(lambda: connection, wrapped)
        except OSError:
            wrapped.close()

    def _pause(self, error: OSError) -> None:
        if not self._is_exhausted:
            log.warning("cannot accept connections for now: %s", error.strerror)
        self._is_exhausted = True
        self._loop.remove_reader(self._listener)
        self._loop.call_later(PAUSE, self._listen)
