"""A request's way through the proxy: route, look up, join or fetch, respond.

It knows nothing of the server that brought the request. `_through_cache` is the whole story of a
GET; the functions that it calls each make one kind of response.
"""

import time
from functools import partial

from msgspec.structs import replace

from proxy.config.router import Routed
from proxy.http.message import Request, Response, own_response
from proxy.pipeline import answers, following
from proxy.pipeline.answers import Answer
from proxy.pipeline.coalescing import Coalescer
from proxy.pipeline.context import Context
from proxy.pipeline.lookup import cause_of_miss, look_up
from proxy.pipeline.passing import pass_through, reason_to_pass
from proxy.pipeline.purging import answer_purge_method
from proxy.pipeline.responses import Outcome
from proxy.pipeline.slicing import Slicer
from proxy.pipeline.visit import SERVABLE, Cached, Found, Visit, first_sharing
from proxy.reporting.trail import Trail
from proxy.rules.forwarding import leaves_base_path
from proxy.rules.reasons import Reason
from proxy.rules.reuse import request_directives


class Pipeline:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.coalescer = Coalescer(context)
        self.slicer = Slicer(context, self._through_cache)

    async def respond(self, request: Request) -> Response:
        context, routed = self.context, self.context.router.route(request)
        route = routed.route
        trail = Trail(routed.sender, route.name, time.perf_counter(), routed.fields)
        trail.result, response = await self._answer(request, routed, trail)
        if route.response_edits.lines:
            response.head = route.edited_head(response.status, response.head)

        context.counters.answered(trail.result, time.perf_counter() - trail.began)
        if trail.result in ("hit", "stale"):
            trail.cause = None
        else:
            trail.cause = "error" if trail.result == "error" else trail.cause or Reason.METHOD
            context.counters.miss_causes[trail.cause] += 1
            if trail.origin_seconds is not None:
                context.costs.add(routed.target, trail)
        if context.access_log.path is not None:
            response.sent = partial(context.access_log.record, request, trail, response.status)
        return response

    async def _answer(self, sent: Request, routed: Routed, trail: Trail) -> Outcome:
        context, route, url = self.context, routed.route, routed.url
        if sent.method == b"PURGE" and context.router.purgers:
            return await answer_purge_method(context, sent)
        if route.origin is None:
            return "error", own_response(404, "no route matches", b"detail=no-route")
        if route.base_path and leaves_base_path(sent.target):
            return "error", own_response(400, "the target has a `..` segment", b"detail=refused")
        if reason := reason_to_pass(sent) or routed.passes:
            is_that_page = reason is Reason.BYPASS_COOKIE and routed.target == sent.target
            cached_as = url if is_that_page else None
            return await pass_through(context, route, sent, trail, reason, url=cached_as)

        request = replace(sent, target=routed.target, fields=routed.fields)
        traits, wants = request.fields.traits, request_directives(request.fields)
        vary, sharing = context.catalog.table.vary_names(url), first_sharing(traits, wants)
        visit = Visit(request, route, url, traits, wants, context.clock.now(), vary, sharing, trail)
        visit.offered_codings = sent.fields.values.get(b"accept-encoding")

        answer = await self._through_cache(visit, may_slice=True)
        if isinstance(answer, Answer) and answer.fetch and following.is_far_ahead(visit, answer):
            answer.close()  # The fill goes on without this request.
            answer = await self.slicer.answer(visit)
        if not isinstance(answer, Answer):
            return answer
        return answer.result, await answers.respond(context, visit, answer)

    async def _through_cache(self, visit: Visit, may_slice: bool = False) -> Answer | Outcome:
        """An outcome is a response that is final as it is, such as an error."""
        context, coalescer = self.context, self.coalescer
        while True:
            # Look up.
            found = await look_up(context, visit)
            try:
                if found.state in SERVABLE:
                    return self._serve(visit, found)
                visit.trail.cause = cause_of_miss(context, visit, found)
                offline = b"only-if-cached" in visit.wants

                # Join another request's fetch. A wait in vain narrows `visit.sharing`, so there
                # are at most two.
                if not offline and (fetch := coalescer.find(visit, found)):
                    if answer := await following.wait_for(context, coalescer, fetch, visit, found):
                        return answer
                    continue

                # Take it in slices, each of which comes through here again.
                if may_slice and found.entry is None and self.slicer.is_for(visit):
                    return await self.slicer.answer(visit)

                # Fetch. A HEAD may refresh what is cached, but never downloads what is not.
                if offline:
                    return "error", own_response(504, "it is not cached", b"detail=only-if-cached")
                if visit.request.method == b"HEAD" and found.entry is None:
                    route, request, forward = visit.route, visit.request, found.forward_reason
                    return await pass_through(
                        context, route, request, visit.trail, Reason.HEAD, forward, visit.url
                    )
                return await following.lead(context, coalescer.start(visit, found), visit, found)
            finally:
                found.close()

    def _serve(self, visit: Visit, found: Found) -> Answer:
        assert found.entry is not None
        self.context.catalog.hit(found.entry)
        now, result, status = self.context.clock.now(), "hit", b"hit"
        if found.state is not Cached.FRESH:
            result, status = "stale", b"hit; ttl=%d" % (found.entry.freshness.expires - now - 1)
        if found.state is Cached.STALE_WHILE_REVALIDATE:
            self.coalescer.refresh_behind(visit, found)
        return answers.from_entry(result, visit, found, now, status)
