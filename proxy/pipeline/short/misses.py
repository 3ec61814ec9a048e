"""A GET for a URL that is not cached, whose small response is stored from the origin's callback."""

import logging
from typing import cast

from proxy.catalog.tickets import Ticket
from proxy.http.pipe import Pipe
from proxy.pipeline.fetching import waiting
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.fetching.fetch import Fetch
from proxy.pipeline.fetching.origin_request import Fetched, entry_for
from proxy.pipeline.fetching.unstored import report_unstored
from proxy.pipeline.responding import answers, responses
from proxy.pipeline.responding.responses import Outcome
from proxy.pipeline.short.passes import ShortPass
from proxy.pipeline.transaction import Cached, Found, Sharing, Transaction
from proxy.rules.compression import is_compressible
from proxy.rules.fields import Fields, directives
from proxy.rules.reasons import Reason
from proxy.rules.storing import terms_of
from proxy.stores.entry import Entry, stored_head
from proxy.upstream.errors import OriginError
from proxy.upstream.exchange import OriginResponse
from proxy.upstream.origin import Sent
from proxy.upstream.whole import WholeResponse

log = logging.getLogger(__name__)

NOTHING_FOUND = Found(Cached.NOTHING)
_STORED = NOTHING_FOUND.forward_reason + b"; stored"
_NO_DIRECTIVES = directives(b"")


class ShortMiss(ShortPass):
    """It takes a `Fetch`'s steps for a response that has come whole, and becomes one otherwise."""

    coalescer: Coalescer
    began: float
    ticket: Ticket | None
    """None once it has been handed back, or over."""
    is_shared: bool
    """If so, it is in the coalescer's `short_fetches`, and a second request has it handed over."""
    response: WholeResponse | None = None
    """As it came, while the oracle is awaited."""

    def received(self, response: WholeResponse) -> None:
        catalog, ticket, route = self.context.catalog, self.ticket, self.request.route
        assert ticket is not None
        try:
            head, self.response = self.take_head(response), response
            if (
                (route.drop_set_cookie and response.outline.forbidden)
                or (route.compress and is_compressible(response.outline.fields))
                or catalog.store.has_writes_to_await
                or catalog.table.at(self.request.url) is not None  # Perhaps another variant.
            ):
                self.hand_over()
                return
            entry, date = self._entry_for(response, head)
            if isinstance(entry, Reason):
                self._respond_unstored(head, None, entry)
                return
            entry.size = len(response.body)
            if entry.size > route.max_object_size:
                self.hand_over()
            elif reason := catalog.begin_claim(ticket, entry, date):
                self._respond_unstored(head, entry, reason)
            elif (answer := ticket.oracle_call.answer) is None or answer.done():
                self._store(head, entry)
            else:
                answer.add_done_callback(lambda _: self._store(head, entry))
        except Exception:
            self._fail()

    def hand_over(self) -> None:
        context, transaction, ticket = self.context, self._transaction(), self._give_up_ticket()
        begun: Sent | OriginResponse
        if self.response is None:
            begun = self.early_request(transaction.request)
        else:
            begun = self._as_stream(self.response)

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
        """A response that has come is stored all the same. A `Fetch` may wait for one."""
        self.client = None
        if self.connection is not None:
            self.hand_over()

    def _entry_for(self, response: WholeResponse, head: bytes) -> tuple[Entry | Reason, int]:
        """With the response's date."""
        request, outline, clock = self.request, response.outline, self.context.clock
        route = request.route
        if (terms := outline.terms(route.rules, route.defaults)) is None:
            fields = Fields.of_head(head)
            terms = terms_of(outline.status, fields, route.defaults, clock.wall())
            head = stored_head(outline.status_line, fields)
        asking = request.fields_for(terms.vary)
        entry = entry_for(request.url, asking, route, terms, head, self.began, clock)
        return entry, terms.lifetime.date

    def _store(self, head: bytes, entry: Entry) -> None:
        catalog, ticket, response = self.context.catalog, self.ticket, self.response
        if ticket is None or response is None:  # It has been handed over meanwhile.
            return
        try:
            if reason := catalog.store_whole(ticket, entry, response.body):
                self._respond_unstored(head, entry, reason)
                return
        except Exception:
            self._fail()
            return
        request, unshared = self.request, self.coalescer.unshared
        if (past := unshared.of(request.url, request.shaped.fields.kinds)) is not None:
            unshared.forget(request.url, request.fields_for(past.vary))
        catalog.hand_back(self._give_up_ticket())
        self.record.entry = entry
        self.relay("miss", head, response, _STORED)

    def _respond_unstored(self, head: bytes, entry: Entry | None, reason: Reason) -> None:
        context, transaction, response = self.context, self._transaction(), self.response
        assert response is not None and self.ticket is not None
        outline, body = response.outline, response.body
        fetched = Fetched(
            outline.status, outline.status_line, Fields.of_head(head), body, len(body)
        )
        fetched.not_stored = reason
        self.record.entry = fetched.entry = entry
        report_unstored(context, transaction, self.ticket, fetched, None)
        self.coalescer.note_sharing(transaction, fetched)
        context.catalog.hand_back(self._give_up_ticket())
        result, status = waiting.leaders_status(transaction, fetched, NOTHING_FOUND)
        self.relay(result, head, response, status)

    def _transaction(self) -> Transaction:
        routed, request = self.request.routed(), self.request.as_sent(self.client)
        offered_codings = request.fields.values.get(b"accept-encoding")
        request.target, request.fields = routed.target, routed.fields
        return Transaction(
            *(request, routed.route, routed.url, routed.fields.traits, _NO_DIRECTIVES, self.began),
            *((), Sharing.WITH_ANY, self.record, offered_codings),
        )

    def _give_up_ticket(self) -> Ticket:
        ticket, self.ticket = self.ticket, None
        assert ticket is not None
        if self.is_shared:
            del self.coalescer.short_fetches[self.request.url]
        return ticket

    def _as_stream(self, response: WholeResponse) -> OriginResponse:
        body = Pipe(lambda: None, self.context.buffers.backlog)
        body.feed(response.body)
        body.end()
        outline = response.outline
        return OriginResponse(
            outline.status, outline.status_line, response.fields(), body, self.server.site
        )

    def _fail(self) -> None:
        """A policy may be a plugin, and raise anything."""
        log.exception("a fetch failed")
        if self.ticket is not None:
            self.context.catalog.hand_back(self._give_up_ticket())
        error = OriginError("closed", "the proxy failed; see its log")
        failure = responses.origin_failure(error, NOTHING_FOUND.forward_reason)
        self.respond("error", failure.status, failure.head, cast(bytes, failure.body))
