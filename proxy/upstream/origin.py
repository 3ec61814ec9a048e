"""An origin: servers that give the same answers, and the choice among them.

A request goes to the healthy server with the fewest requests waiting. If it fails, another server
is tried where that is safe. If no server is healthy, they are tried all the same.
"""

import asyncio
import ssl

from proxy.backlog import Backlog
from proxy.http.message import Request
from proxy.limits import MAX_SMALL_BODY, STREAM_WINDOW
from proxy.rules.fields import Fields
from proxy.upstream.choosing import Affinity, eligible, least_busy
from proxy.upstream.early import EarlyRequest
from proxy.upstream.errors import BROKEN_UPLOAD, Failures, OriginError
from proxy.upstream.exchange import SOME_GET, OriginConnection, OriginResponse, Receiver
from proxy.upstream.gate import Gate
from proxy.upstream.server import OriginServer
from proxy.upstream.settings import OriginSettings, Outgoing, Timeouts

Sent = tuple[OriginServer, EarlyRequest]

UNWELL_STATUSES = frozenset({502, 503, 504})
MAX_SENDINGS = 2
"""How many servers may get one request. Those that could not be reached do not count."""
SMALL_BODY_WAIT = 0.25
"""A small body is waited for so long, so that another server can be tried if it is cut."""
LEAST_CHECK_TIMEOUT = 2.0


class Origin:
    def __init__(self, name: str, failures: Failures, backlog: Backlog) -> None:
        self.name = name
        self.servers: list[OriginServer] = []
        self.gate = Gate()
        self.requests = self.retries = 0
        self._failures, self._backlog = failures, backlog
        self._affinity = Affinity()
        self._checks: list[asyncio.Task[None]] = []

    def configure(
        self, settings: OriginSettings, tls: ssl.SSLContext | None, fixed_host: bytes
    ) -> None:
        """Servers that stay keep their connections and their health.

        `fixed_host` is the `Host` that its first route sets. Health checks use it for TLS.
        """
        self._stop_checks()
        old = {server.name: server for server in self.servers if not server.closed}
        self.servers = [
            old.pop(url) if url in old else OriginServer(url, self._failures, self._backlog)
            for url in settings.servers
        ]
        for server in old.values():
            server.close()
        for server in self.servers:
            server.use_tls(tls, settings.server_name)
            server.health.has_alternatives = len(self.servers) > 1
            if settings.health is None:
                server.health.checks_ended()
            else:
                checks = _keep_checking(server, settings, fixed_host)
                self._checks.append(asyncio.create_task(checks))
        self.gate.resize(settings.max_connections, settings.max_queued)

    def close(self) -> None:
        self._stop_checks()
        for server in self.servers:
            server.close()

    def ready_server(self, fixed_host: bytes) -> OriginServer | None:
        """The server whose turn it is, if a GET can be sent to it without waiting."""
        servers = self.servers
        server = servers[0] if len(servers) == 1 else least_busy([*servers[1:], servers[0]])
        return (
            server if self.gate.inside < self.gate.limit and server.has_idle(fixed_host) else None
        )

    def send_at_once(
        self, server: OriginServer, head: bytes, timeouts: Timeouts, receiver: Receiver
    ) -> OriginConnection:
        """Right after `ready_server`. The caller must call `ended`, or else `in_task`."""
        if len(self.servers) > 1:
            self._take_turns()
            server.health.chosen()
        self.gate.inside += 1
        self.requests += 1
        server.waiting += 1
        connection = server.idle.pop()[1]
        connection.begin(SOME_GET, head, timeouts, receiver)
        return connection

    def has_moved(self, target: bytes) -> bool:
        """Whether its parts that are cached may be from a server that is now left out."""
        return len(self.servers) > 1 and self._affinity.has_moved(target, self.servers)

    def ended(self, server: OriginServer) -> None:
        server.waiting -= 1
        self.gate.leave()

    def in_task(self, server: OriginServer, connection: OriginConnection, request: Request) -> Sent:
        """For `fetch` to go on with a request that was sent at once."""
        server.waiting -= 1
        return server, EarlyRequest(connection, request, self.gate.leave)

    async def fetch(self, outgoing: Outgoing, sent: Sent | None = None) -> OriginResponse:
        """Returns when the response's head has come. Raises OriginError."""
        if sent is None and not self.gate.enter_at_once():
            try:
                await self.gate.wait(outgoing.timeouts.head)
            except OriginError as error:
                self._failures.record(self.name, outgoing.request, error)
                raise
        try:
            if len(self.servers) > 1:
                response = await self._ask_in_turn(outgoing, sent)
            else:
                server, early = sent or (self.servers[0], None)
                response = await self._ask(server, outgoing, early)
        except BaseException:
            self.gate.leave()
            raise
        response.body.when_ended(self.gate.leave)
        return response

    async def _ask_in_turn(self, outgoing: Outgoing, sent: Sent | None) -> OriginResponse:
        if sent is None:
            self._take_turns()
        untried, sendings = eligible(self.servers), 0
        while True:
            (server, early), sent = sent or (self._choose(untried, outgoing), None), None
            untried = [each for each in untried if each is not server]
            if early is None:
                self._make_room_for(server)
            may_repeat = outgoing.repeatable and sendings + 1 < MAX_SENDINGS and bool(untried)
            try:
                response = await self._ask(server, outgoing, early)
            except OriginError as error:
                if not (may_repeat or (error.unsent and untried)):
                    raise
                sendings += not error.unsent
            else:
                has_hope = may_repeat and any(each.health.worth_trying for each in untried)
                if not has_hope or await _is_sound(response):
                    if _may_have_parts(response):
                        self._affinity.note(outgoing.request.target, server)
                    return response
                response.body.close()
                sendings += 1
            self.retries += 1

    async def _ask(
        self, server: OriginServer, outgoing: Outgoing, early: EarlyRequest | None = None
    ) -> OriginResponse:
        if early is None:
            self.requests += 1
            server.health.chosen()
        try:
            response = await server.send(outgoing, early)
        except OriginError as error:
            self._failures.record(server.name, outgoing.request, error)
            if error.kind != BROKEN_UPLOAD:
                server.health.failed(str(error), unreachable=error.unsent)
            raise
        if response.status >= 500:
            self._failures.record_status(server.name, outgoing.request, response.status)
        if response.status in UNWELL_STATUSES:
            server.health.failed(f"it answered {response.status}")
        else:
            server.health.succeeded()
        return response

    def _choose(self, servers: list[OriginServer], outgoing: Outgoing) -> OriginServer:
        if outgoing.is_part:
            return self._affinity.server_for(outgoing.request.target, servers)
        return least_busy(servers)

    def _take_turns(self) -> None:
        """Of equally good servers, the first in the list is chosen."""
        self.servers.append(self.servers.pop(0))

    def _make_room_for(self, chosen: OriginServer) -> None:
        """Idle connections to other servers count against the cap too."""
        fullest = max(self.servers, key=lambda server: len(server.idle))
        open_ones = self.gate.inside + sum(len(server.idle) for server in self.servers)
        if fullest.idle and not chosen.idle and open_ones > self.gate.limit:
            fullest.close_one_idle()

    def _stop_checks(self) -> None:
        while self._checks:
            self._checks.pop().cancel()


def _may_have_parts(response: OriginResponse) -> bool:
    length = int(response.fields.values.get(b"content-length", 0))
    return response.status == 206 or (response.status == 200 and length > MAX_SMALL_BODY)


async def _is_sound(response: OriginResponse) -> bool:
    """False if another server may well do better."""
    if response.status in UNWELL_STATUSES:
        return False
    body, length = response.body, response.fields.values.get(b"content-length")
    if not body.ended and length is not None and int(length) < STREAM_WINDOW:
        ended = asyncio.get_running_loop().create_future()
        body.when_ended(lambda: ended.set_result(None))
        try:
            await asyncio.wait([ended], timeout=SMALL_BODY_WAIT)
        except asyncio.CancelledError:
            body.close()
            raise
    return body.ended_well or not body.ended


async def _keep_checking(server: OriginServer, settings: OriginSettings, fixed_host: bytes) -> None:
    assert settings.health is not None
    timeout = max(LEAST_CHECK_TIMEOUT, settings.health_interval)
    check = Outgoing(
        Request(b"GET", settings.health.encode(), Fields.of_lines([]), b""),
        (settings.health_host or "").encode(),
        b"User-Agent: parsicache health check\r\n",
        Timeouts(timeout, timeout, timeout, timeout),
        fixed_host or (settings.health_host or "").encode(),
    )
    while True:
        try:
            response = await server.send(check)
        except OriginError as error:
            server.health.check_failed(str(error))
        else:
            response.body.close()
            if 200 <= response.status < 400:
                server.health.check_passed()
            else:
                server.health.check_failed(f"it answered {response.status}")
        await asyncio.sleep(settings.health_interval)
