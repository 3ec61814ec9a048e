"""The data port: accepts connections, keeps their time, and drains them at the end."""

import asyncio
import socket
from collections.abc import Awaitable, Callable

from proxy.counters import Counters
from proxy.http.message import Request, Response
from proxy.limits import Limits
from proxy.server.access_log import AccessLog
from proxy.server.connection import AnswerAtOnce, Connection
from proxy.server.requests import Refusal

BACKLOG = 4096


class Server:
    def __init__(
        self,
        respond: Callable[[Request], Awaitable[Response]],
        answer_at_once: AnswerAtOnce,
        limits: Limits,
        counters: Counters,
        access_log: AccessLog | None = None,
    ) -> None:
        self.draining = False
        self.connections: set[Connection] = set()
        self.respond = respond
        self.answer_at_once = answer_at_once
        self.access_log = access_log
        self._limits = limits
        self._counters = counters

    async def start(self, listener: socket.socket) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Connection(self), sock=listener, backlog=BACKLOG
        )
        self._clock = asyncio.create_task(self._keep_time())

    async def drain(self) -> None:
        """Stop accepting, and let the requests under way finish."""
        self.draining = True
        self._server.close()
        deadline = asyncio.get_running_loop().time() + self._limits.drain_timeout
        while self.connections and asyncio.get_running_loop().time() < deadline:
            await asyncio.sleep(0.02)
            for connection in [c for c in self.connections if c.idle]:
                connection.transport.close()
        for connection in list(self.connections):
            connection.reset()
        self._clock.cancel()

    def refused(self, status: int) -> None:
        self._counters.refusals[str(status)] += 1

    def opened(self, connection: Connection) -> None:
        self.connections.add(connection)
        if len(self.connections) > (limit := self._limits.max_connections):
            connection.refuse(Refusal(503, f"more than {limit} connections are open"))

    def closed(self, connection: Connection) -> None:
        self.connections.discard(connection)

    async def _keep_time(self) -> None:
        timeout = self._limits.client_timeout
        interval = min(0.25, timeout / 4)
        while True:
            await asyncio.sleep(interval)
            for connection in list(self.connections):
                connection.check_time(interval, timeout)
