"""The data port: accepts connections, keeps their time, and drains them at the end."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable

from proxy.backlog import Backlog
from proxy.http.message import Request, Response
from proxy.http.requests import Refusal
from proxy.http.tls import Tls
from proxy.limits import MAX_REFUSED, Limits
from proxy.reporting.counters import Counters
from proxy.rules.senders import Addresses
from proxy.server.accepting import Acceptor, Listener
from proxy.server.connection import Connection
from proxy.server.responder import AnswerAtOnce
from proxy.server.shedding import Shedder


class Server:
    def __init__(
        self,
        answer_at_once: AnswerAtOnce,
        respond: Callable[[Request], Awaitable[Response]],
        limits: Limits,
        counters: Counters,
        backlog: Backlog,
    ) -> None:
        self.draining = False
        self.connections: set[Connection] = set()
        self.respond = respond
        self.answer_at_once = answer_at_once
        self.limits = limits
        self.tls: ssl.SSLContext | None = None
        """Connections keep the context that they began with."""
        self._handshakes: dict[Tls, None] = {}
        """The oldest first."""
        self.trusted = Addresses(())
        self._acceptors: list[Acceptor] = []
        self._counters = counters
        self.backlog = backlog
        self._shedder = Shedder(backlog, counters)

    def start(self, listeners: list[Listener]) -> None:
        self._acceptors = [Acceptor(listener, self) for listener in listeners]
        self.backlog.on_full = self._shedder.wake
        self._clock = asyncio.create_task(self._keep_time())

    async def drain(self) -> None:
        """Stop accepting, and let the requests under way finish."""
        self.draining = True
        for acceptor in self._acceptors:
            acceptor.close()
        await asyncio.gather(*(task for each in self._acceptors for task in each.setting_up))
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
        self.backlog.on_full = lambda: None

    def has_room(self) -> bool:
        return len(self.connections) < self.limits.max_connections

    def is_crowded(self) -> bool:
        """Whether requests may overlap."""
        return len(self.connections) > 1 or any(each.several_came for each in self._acceptors)

    def refused(self, status: int) -> None:
        self._counters.refusals[str(status)] += 1

    def was_shed(self) -> None:
        self._counters.shed["connection"] += 1

    def opened(self, connection: Connection) -> None:
        self.connections.add(connection)
        self.backlog.connections = count = len(self.connections)
        if count > (limit := self.limits.max_connections) + MAX_REFUSED:
            connection.shed()
        elif count > limit:
            connection.refuse(Refusal(503, f"more than {limit} connections are open"))

    def closed(self, connection: Connection) -> None:
        self.connections.discard(connection)
        self.backlog.connections = len(self.connections)

    def secured(self, connection: Connection) -> asyncio.Protocol:
        assert self.tls is not None  # A reload may not take it away from an https:// address.
        count = len(self.connections) + len(self._handshakes)
        if self._handshakes and count >= self.limits.max_connections + MAX_REFUSED:
            del self._handshakes[oldest := next(iter(self._handshakes))]
            oldest.abort()
            self.was_shed()
        tls = Tls(connection, self.tls, None)
        self._handshakes[tls] = None
        patience = self.limits.client_timeout
        deadline = asyncio.get_running_loop().call_later(patience, tls.abort)

        def shaken(_: object) -> None:
            deadline.cancel()
            self._handshakes.pop(tls, None)

        tls.handshake.add_done_callback(shaken)
        return tls

    async def _keep_time(self) -> None:
        while True:
            timeout = self.limits.client_timeout
            await asyncio.sleep(interval := min(0.25, timeout / 4))
            for connection in list(self.connections):
                connection.check_time(interval, timeout)
            self._shedder.wake()
