"""A GET that is sent on as soon as it is read, and answered from the origin's callback."""

from collections.abc import Awaitable, Callable
from time import perf_counter

import msgspec

from proxy.config.router import Routed
from proxy.http.client import Client
from proxy.http.message import Request, Response
from proxy.pipeline.context import Context, outgoing
from proxy.pipeline.passing import cached_as, pass_through, passed_status
from proxy.pipeline.responding import responses
from proxy.pipeline.responding.concluding import conclude
from proxy.pipeline.responding.responses import Outcome
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import Fields
from proxy.rules.forwarding import response_fields
from proxy.upstream.early import EarlyRequest
from proxy.upstream.exchange import OriginConnection
from proxy.upstream.origin import Origin, Sent
from proxy.upstream.responses import WholeResponse
from proxy.upstream.server import OriginServer


class ShortPass(msgspec.Struct, eq=False):
    """For a request that its route keeps away from the cache."""

    context: Context
    client: Client | None
    """None once it has gone, or has been answered or handed over."""
    sent: Request
    """As it came."""
    keep_alive: bool
    routed: Routed
    record: RequestRecord
    origin: Origin
    server: OriginServer
    request: Request
    """As the origin gets it."""
    connection: OriginConnection | None = None
    """None once the exchange is over, or has been handed over."""

    def send(self, fields: Fields) -> None:
        message = outgoing(self.routed.route, self.request, fields, self.routed.sender)
        self.connection = self.origin.send_at_once(message, self)

    def received(self, response: WholeResponse) -> None:
        fields, reason = self.take_fields(response), self.routed.passes
        assert reason is not None
        self.record.cause, status = reason, passed_status(self.context, reason)
        passed = responses.relayed(
            response.status, response.status_line, fields, response.body, status
        )
        self.respond(("bypass", passed))

    def hand_over(self) -> None:
        routed, sent = self.routed, self.early_request()

        def answer() -> Awaitable[Outcome]:
            assert routed.passes is not None
            url = cached_as(self.sent, routed, routed.passes)
            return pass_through(
                self.context, routed.route, self.sent, self.record, routed.passes, None, url, sent
            )

        self.continue_in_task(answer, at_end=sent[1].drop)

    def cancel(self) -> None:
        self.client = None
        if self.connection is not None:
            self.connection.abandon(self.request)
            self.connection = None
            self.origin.gate.leave()

    def take_fields(self, response: WholeResponse) -> Fields:
        """The exchange is over. Gives the response's fields as the proxy passes them on."""
        self.connection, self.record.origin_seconds = None, perf_counter() - self.record.began
        self.origin.gate.leave()
        self.server.health.succeeded()
        preserve_host, now = self.routed.route.preserve_host, self.context.clock.wall()
        return response_fields(response.fields, self.server.site, preserve_host, now)

    def respond(self, outcome: Outcome) -> None:
        if (client := self.client) is not None:
            self.client = None
            response = conclude(self.context, self.sent, self.routed, self.record, outcome)
            client.finish(self.sent, response, self.keep_alive)

    def early_request(self) -> Sent:
        assert self.connection is not None
        early = EarlyRequest(self.connection, self.request, self.origin.gate.leave)
        self.connection, self.record.origin_seconds = None, perf_counter() - self.record.began
        return self.server, early

    def continue_in_task(
        self, answer: Callable[[], Awaitable[Outcome]], at_end: Callable[[], None]
    ) -> None:
        """`at_end` is called even if the client's task is cancelled before it starts."""

        async def respond() -> Response:
            return conclude(self.context, self.sent, self.routed, self.record, await answer())

        if (client := self.client) is None:
            at_end()
            return
        self.client = None
        task = client.continue_in_task(self.sent, self.keep_alive, respond)
        task.add_done_callback(lambda _: at_end())
