"""A GET for a URL that is not cached, whose small response is stored from the origin's callback."""

import logging

from proxy.catalog.tickets import Ticket
from proxy.config.router import Routed
from proxy.http.message import Request, Response
from proxy.http.pipe import Pipe
from proxy.pipeline.context import Context
from proxy.pipeline.fetching import waiting
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.fetching.fetch import Fetch
from proxy.pipeline.fetching.origin_request import Fetched, apply_rules
from proxy.pipeline.fetching.unstored import report_unstored
from proxy.pipeline.responding import answers, responses
from proxy.pipeline.responding.responses import Outcome
from proxy.pipeline.short.passes import ShortPass
from proxy.pipeline.transaction import Cached, Found, Sharing, Transaction
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import directives
from proxy.rules.reasons import Reason
from proxy.rules.urls import key_of_url
from proxy.upstream.errors import OriginError
from proxy.upstream.exchange import OriginResponse
from proxy.upstream.responses import WholeResponse

log = logging.getLogger(__name__)

NOTHING_FOUND = Found(Cached.NOTHING)
_NO_DIRECTIVES = directives(b"")


class ShortMiss(ShortPass, kw_only=True):
    """It takes a `Fetch`'s steps for a response that has come whole, and becomes one otherwise."""

    coalescer: Coalescer
    transaction: Transaction
    ticket: Ticket | None
    """None once it has been handed back, or over."""
    is_shared: bool = False
    """If so, it is in the coalescer's `short_fetches`, and a second request has it handed over."""
    response: WholeResponse | None = None
    """As it came, while the oracle is awaited."""

    def received(self, response: WholeResponse) -> None:
        context, ticket, body = self.context, self.ticket, response.body
        assert ticket is not None
        try:
            fields = self.take_fields(response)
            fetched = Fetched(response.status, response.status_line, fields, body, len(body))
            transaction, self.response = self.transaction, response
            reason = apply_rules(fetched, transaction, None, transaction.began, context.clock)
            if (entry := fetched.entry) is not None:
                entry.size = len(body)
                too_large = entry.size > transaction.route.max_object_size
                if too_large or context.catalog.store.has_writes_to_await:
                    self.hand_over()
                    return
                reason = context.catalog.begin_claim(ticket, entry, fetched.date)
            answer = ticket.oracle_call.answer
            if reason is None and answer is not None and not answer.done():
                answer.add_done_callback(lambda _: self._store_and_respond(fetched, None))
                return
        except Exception:
            self._fail()
        else:
            self._store_and_respond(fetched, reason)

    def hand_over(self) -> None:
        context, transaction, ticket = self.context, self.transaction, self._give_up_ticket()
        begun = self.early_request() if self.response is None else self._as_stream(self.response)

        async def answer() -> Outcome:
            found = await waiting.lead(context, fetch, transaction, NOTHING_FOUND, reader)
            if isinstance(found, answers.Answer):
                return found.result, await answers.respond(context, transaction, found)
            return found

        fetch = Fetch(context, transaction, NOTHING_FOUND, ticket, self.coalescer, begun)
        self.coalescer.enlist(fetch, b"" if self.is_shared else None)
        reader = fetch.body.reader()
        self.continue_in_task(answer, at_end=reader.close)

    def cancel(self) -> None:
        """A response that has come is stored all the same."""
        is_asking = self.connection is not None
        super().cancel()
        if is_asking:
            self.context.catalog.hand_back(self._give_up_ticket())

    def _store_and_respond(self, fetched: Fetched, reason: Reason | None) -> None:
        context, transaction, ticket = self.context, self.transaction, self.ticket
        if ticket is None:  # It has been handed over meanwhile.
            return
        try:
            if reason is None:
                assert fetched.entry is not None and fetched.whole is not None
                reason = context.catalog.end_claim(ticket, fetched.entry)
                reason = reason or context.catalog.commit(ticket, fetched.whole)
            if reason is not None:
                fetched.not_stored = reason
                report_unstored(context, transaction, ticket, fetched, None)
        except Exception:
            self._fail()
            return
        self.coalescer.note_sharing(transaction, fetched)
        context.catalog.hand_back(self._give_up_ticket())
        result, status = waiting.leaders_status(transaction, fetched, NOTHING_FOUND)
        self.record.entry = fetched.entry
        head = responses.WHOLE_FETCH % (fetched.head, fetched.length, status)
        self.respond((result, Response(fetched.status, head, fetched.whole or b"")))

    def _give_up_ticket(self) -> Ticket:
        ticket, self.ticket = self.ticket, None
        assert ticket is not None
        if self.is_shared:
            del self.coalescer.short_fetches[self.transaction.url]
        return ticket

    def _as_stream(self, response: WholeResponse) -> OriginResponse:
        body = Pipe(lambda: None, self.context.buffers.backlog)
        body.feed(response.body)
        body.end()
        return OriginResponse(
            response.status, response.status_line, response.fields, body, self.server.site
        )

    def _fail(self) -> None:
        """A policy may be a plugin, and raise anything."""
        log.exception("a fetch failed")
        if self.ticket is not None:
            self.context.catalog.hand_back(self._give_up_ticket())
        error = OriginError("closed", "the proxy failed; see its log")
        self.respond(("error", responses.origin_failure(error, NOTHING_FOUND.forward_reason)))


def transaction_of(
    context: Context, request: Request, routed: Routed, record: RequestRecord, began: float
) -> Transaction:
    record.cause = context.catalog.departures.cause_of(key_of_url(routed.url))
    return Transaction(
        *(request, routed.route, routed.url, routed.fields.traits, _NO_DIRECTIVES, began),
        *((), Sharing.WITH_ANY, record),
    )
