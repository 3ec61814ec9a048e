"""The data port: accepts connections, keeps their time, and drains them at the end."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable

from proxy.http.message import Request, Response
from proxy.http.tls import Tls
from proxy.limits import Limits
from proxy.reporting.counters import Counters
from proxy.server.connection import AnswerAtOnce, Connection
from proxy.server.requests import Refusal

BACKLOG = 4096
CROWDED_HANDSHAKE_TIME = 0.1
"""For TLS handshakes beyond as many as there may be connections."""


class Server:
    def __init__(
        self,
        respond: Callable[[Request], Awaitable[Response]],
        answer_at_once: AnswerAtOnce,
        limits: Limits,
        counters: Counters,
    ) -> None:
        self.draining = False
        self.connections: set[Connection] = set()
        self.respond = respond
        self.answer_at_once = answer_at_once
        self.limits = limits
        self.tls: ssl.SSLContext | None = None
        """Connections keep the context that they began with."""
        self._handshakes: set[Tls] = set()
        self._counters = counters

    async def start(self, listener: socket.socket) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            self._accept, sock=listener, backlog=BACKLOG
        )
        self._clock = asyncio.create_task(self._keep_time())

    async def drain(self) -> None:
        """Stop accepting, and let the requests under way finish."""
        self.draining = True
        self._server.close()
        deadline = asyncio.get_running_loop().time() + self.limits.drain_timeout
        while self.connections and asyncio.get_running_loop().time() < deadline:
            await asyncio.sleep(0.02)
            for connection in [c for c in self.connections if c.idle]:
                connection.transport.close()
        for connection in list(self.connections):
            connection.reset()
        for tls in list(self._handshakes):
            tls.abort()
        self._clock.cancel()

    def refused(self, status: int) -> None:
        self._counters.refusals[str(status)] += 1

    def opened(self, connection: Connection) -> None:
        self.connections.add(connection)
        if len(self.connections) > (limit := self.limits.max_connections):
            connection.refuse(Refusal(503, f"more than {limit} connections are open"))

    def closed(self, connection: Connection) -> None:
        self.connections.discard(connection)

    def _accept(self) -> asyncio.Protocol:
        if self.tls is None:
            return Connection(self, secure=False)
        tls = Tls(Connection(self, secure=True), self.tls, None)
        self._handshakes.add(tls)
        crowded = len(self._handshakes) > self.limits.max_connections
        patience = CROWDED_HANDSHAKE_TIME if crowded else self.limits.client_timeout
        deadline = asyncio.get_running_loop().call_later(patience, tls.abort)

        def shaken(_: object) -> None:
            deadline.cancel()
            self._handshakes.remove(tls)

        tls.handshake.add_done_callback(shaken)
        return tls

    async def _keep_time(self) -> None:
        while True:
            timeout = self.limits.client_timeout
            await asyncio.sleep(interval := min(0.25, timeout / 4))
            for connection in list(self.connections):
                connection.check_time(interval, timeout)
