"""A GET that is sent on as soon as it is read, and answered from the origin's callback."""

from collections.abc import Awaitable, Callable
from time import perf_counter

import msgspec

from proxy.http.client import Client
from proxy.http.message import Request, Response
from proxy.pipeline.context import Context
from proxy.pipeline.passing import cached_as, pass_through, passed_status
from proxy.pipeline.responding import responses
from proxy.pipeline.responding.concluding import conclude, count
from proxy.pipeline.responding.responses import Outcome
from proxy.pipeline.short.requests import ShortRequest
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import Fields
from proxy.rules.forwarding import VIA_LINE, response_fields
from proxy.rules.redirects import REDIRECT_STATUSES
from proxy.upstream.exchange import SOME_GET, OriginConnection
from proxy.upstream.origin import Origin, Sent
from proxy.upstream.server import OriginServer
from proxy.upstream.whole import WholeResponse


class ShortPass(msgspec.Struct, eq=False):
    """For a request that its route keeps away from the cache."""

    context: Context
    client: Client | None
    """None once it has gone, or has been answered or handed over."""
    request: ShortRequest
    record: RequestRecord
    origin: Origin
    server: OriginServer
    connection: OriginConnection | None
    """Set while the exchange is under way, unless it has been handed over."""

    def received(self, response: WholeResponse) -> None:
        head, reason = self.take_head(response), self.request.shaped.passes
        assert reason is not None
        self.record.cause = reason
        self.relay("bypass", head, response, passed_status(self.context, reason))

    def hand_over(self) -> None:
        sent, routed = self.request.as_sent(self.client), self.request.routed()
        early = self.early_request(sent)

        def answer() -> Awaitable[Outcome]:
            assert routed.passes is not None
            url = cached_as(sent, routed, routed.passes)
            return pass_through(
                self.context, routed.route, sent, self.record, routed.passes, None, url, early
            )

        self.continue_in_task(answer, at_end=early[1].drop)

    def cancel(self) -> None:
        self.client = None
        if self.connection is not None:
            self.connection.abandon(SOME_GET)
            self.connection = None
            self.origin.ended(self.server)

    def take_head(self, response: WholeResponse) -> bytes:
        """The exchange is over. Gives the head as the proxy passes it on, without its length."""
        self.connection, self.record.origin_seconds = None, perf_counter() - self.record.began
        self.origin.ended(self.server)
        self.server.health.succeeded()
        outline = response.outline
        if outline.goes_as_it_is:
            return b"".join((outline.status_line, response.block, VIA_LINE))
        route, now = self.request.route, self.context.clock.wall()
        fields, host = Fields.of_block(response.block), route.host_for(self.request.sender)
        fields = response_fields(fields, self.server.site, host, route.preserve_host, now)
        return outline.status_line + fields.block

    def relay(self, result: str, head: bytes, response: WholeResponse, cache_status: bytes) -> None:
        body = response.body
        head = responses.WHOLE_FETCH % (head, len(body), cache_status)
        self.respond(result, response.outline.status, head, body)

    def respond(self, result: str, status: int, head: bytes, body: bytes) -> None:
        """As `conclude` does, without parsing the request unless it is logged."""
        context, client, request = self.context, self.client, self.request
        if client is None:
            return
        self.client = None
        if status in REDIRECT_STATUSES and not request.shaped.passes:
            head = request.route.redirecting_head(head, request.head[1], request.sender.host)
        if request.route.response_edits.lines:
            head = request.route.edited_head(status, head)
        count(context, request.target, self.record, result)
        if context.access_log.path is not None:
            context.access_log.add(request.as_sent(), self.record, status, len(body))
        client.finish(head, body, request.head[2], request.keep_alive)

    def early_request(self, request: Request) -> Sent:
        connection, self.connection = self.connection, None
        assert connection is not None
        self.record.origin_seconds = perf_counter() - self.record.began
        return self.origin.in_task(self.server, connection, request)

    def continue_in_task(
        self, answer: Callable[[], Awaitable[Outcome]], at_end: Callable[[], None]
    ) -> None:
        """`at_end` is called even if the client's task is cancelled before it starts."""

        async def respond() -> Response:
            return conclude(self.context, sent, self.request.routed(), self.record, await answer())

        if (client := self.client) is None:
            at_end()
            return
        self.client, sent = None, self.request.as_sent()
        task = client.continue_in_task(sent, self.request.keep_alive, respond)
        task.add_done_callback(lambda _: at_end())
