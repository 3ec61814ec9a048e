"""A request's way through the proxy: route, look up, join or fetch, respond.

It knows nothing of the server that brought the request. `_through_cache` is the whole story of a
GET; the functions that it calls each make one kind of response.
"""

from time import perf_counter

from msgspec.structs import replace

from proxy.catalog.purge_group import MAX_DELAY
from proxy.config.router import Routed
from proxy.http.message import Request, Response, own_response
from proxy.pipeline.context import Context
from proxy.pipeline.fetching import waiting
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.lookup import cause_of_miss, cross_origin_url, look_up
from proxy.pipeline.passing import cached_as, pass_through, reason_to_pass
from proxy.pipeline.purging.method import answer_purge_method, asks_to_purge
from proxy.pipeline.ranges.slicing import Slicer
from proxy.pipeline.responding import answers
from proxy.pipeline.responding.answers import Answer
from proxy.pipeline.responding.concluding import conclude
from proxy.pipeline.responding.responses import Outcome
from proxy.pipeline.transaction import SERVABLE, Cached, Found, Transaction, first_sharing
from proxy.reporting.record import RequestRecord
from proxy.rules.forwarding import leaves_base_path
from proxy.rules.names import AUTHORIZATION
from proxy.rules.reasons import Reason
from proxy.rules.reuse import request_directives


class Pipeline:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.coalescer = Coalescer(context)
        self.slicer = Slicer(context, self._through_cache)

    async def respond(self, request: Request) -> Response:
        routed = self.context.router.route(request)
        if b"origin" in routed.fields.values:
            routed.url = cross_origin_url(self.context.catalog.table, routed.url)
        record = RequestRecord(routed.sender, routed.route.name, perf_counter(), routed.fields)
        outcome = await self._answer(request, routed, record)
        return conclude(self.context, request, routed, record, outcome)

    async def _answer(self, sent: Request, routed: Routed, record: RequestRecord) -> Outcome:
        context, route = self.context, routed.route
        if asks_to_purge(context.router, sent):
            return await answer_purge_method(context, sent)
        if route.origin is None or (sent.has_absolute_target and not route.settings.proxy_requests):
            return "error", own_response(404, "no route matches", b"detail=no-route")
        if route.base_path and leaves_base_path(sent.target):
            return "error", own_response(400, "the target has a `..` segment", b"detail=refused")
        if reason := reason_to_pass(sent) or routed.passes:
            page = cached_as(sent, routed, reason)
            return await pass_through(context, route, sent, record, reason, url=page)

        transaction = self._begin(sent, routed, record)
        answer = await self._through_cache(transaction, may_slice=True)
        if (
            isinstance(answer, Answer)
            and answer.fetch
            and waiting.is_far_ahead(transaction, answer)
        ):
            answer.close()  # The fill goes on without this request.
            answer = await self.slicer.answer(transaction)
        if not isinstance(answer, Answer):
            return answer
        return answer.result, await answers.respond(context, transaction, answer)

    def _begin(self, sent: Request, routed: Routed, record: RequestRecord) -> Transaction:
        context, route, url = self.context, routed.route, routed.url
        request = replace(sent, target=routed.target, fields=routed.fields)
        request.key_cookies = routed.key_cookies
        traits, wants = route.traits_of(request.fields), request_directives(request.fields)
        if route.check_access:
            traits, request.signed_target = traits | AUTHORIZATION, route.signed_target(sent.target)
        vary, sharing = context.catalog.table.vary_names(url), first_sharing(traits, wants)
        transaction = Transaction(
            request, route, url, traits, wants, context.clock.now(), vary, sharing, record
        )
        transaction.offered_codings = sent.fields.values.get(b"accept-encoding")
        if context.purge_group is not None and not context.purge_group.is_in_touch():
            transaction.trusts_from = transaction.began - MAX_DELAY
        return transaction

    async def _through_cache(
        self, transaction: Transaction, may_slice: bool = False
    ) -> Answer | Outcome:
        """An outcome is a response that is final as it is, such as an error."""
        context, coalescer = self.context, self.coalescer
        while True:
            # Look up.
            found = await look_up(context, transaction)
            try:
                if found.state in SERVABLE:
                    return self._serve(transaction, found)
                transaction.record.cause = cause_of_miss(context, transaction, found)
                offline = b"only-if-cached" in transaction.wants

                # Join another request's fetch. A wait in vain narrows its `sharing`, so there
                # are at most two.
                if not offline and (fetch := coalescer.find(transaction, found)):
                    if answer := await waiting.wait_for(
                        context, coalescer, fetch, transaction, found
                    ):
                        return answer
                    continue

                # Take it in slices, each of which comes through here again.
                if may_slice and found.entry is None and self.slicer.is_for(transaction):
                    return await self.slicer.answer(transaction)

                # Fetch. A HEAD may refresh what is cached, but never downloads what is not.
                if offline:
                    return "error", own_response(504, "it is not cached", b"detail=only-if-cached")
                is_signed = transaction.traits & AUTHORIZATION  # That may cover the method.
                if transaction.request.method == b"HEAD" and (found.entry is None or is_signed):
                    return await self._pass_head(transaction, found)
                fetch = coalescer.start(transaction, found)
                return await waiting.lead(context, fetch, transaction, found, fetch.body.reader())
            finally:
                found.close()

    async def _pass_head(self, transaction: Transaction, found: Found) -> Outcome:
        route, request, record = transaction.route, transaction.request, transaction.record
        page = None if route.check_access else transaction.url
        return await pass_through(
            self.context, route, request, record, Reason.HEAD, found.forward_reason, page
        )

    def _serve(self, transaction: Transaction, found: Found) -> Answer:
        assert found.entry is not None
        self.context.catalog.hit(found.entry)
        now, result, status = self.context.clock.now(), "hit", b"hit"
        if found.state is not Cached.FRESH:
            result, status = "stale", b"hit; ttl=%d" % (found.entry.freshness.expires - now - 1)
        if found.state is Cached.STALE_WHILE_REVALIDATE:
            self.coalescer.refresh_behind(transaction, found)
        return answers.from_entry(result, transaction, found, now, status)
