"""A request's way through the proxy: route, look up, join or fetch, respond.

It knows nothing of the server that brought the request. `_through_cache` is the whole story of a
GET; the functions that it calls each make one kind of response.
"""

import time
from dataclasses import replace
from functools import partial

from proxy.config.route import Route
from proxy.config.router import Caller
from proxy.http.message import HeldBody, Request, Response, own_response
from proxy.pipeline import following
from proxy.pipeline.coalescing import Coalescer
from proxy.pipeline.context import Context
from proxy.pipeline.lookup import cause_of_miss, look_up
from proxy.pipeline.passing import pass_through, reason_to_pass
from proxy.pipeline.purging import answer_purge_method
from proxy.pipeline.responses import Outcome, from_entry
from proxy.pipeline.visit import SERVABLE, Cached, Found, Sharing, Visit
from proxy.reporting.trail import Trail
from proxy.rules.forwarding import leaves_base_path
from proxy.rules.reasons import Reason
from proxy.rules.reuse import AUTHORIZATION, FOR_ORIGIN, request_directives


class Pipeline:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.coalescer = Coalescer(context)

    async def respond(self, request: Request) -> Response:
        context, began = self.context, time.perf_counter()
        caller = context.router.caller_of(request)
        route, target = caller.routes.place(request.target)
        trail = Trail(caller.sender, route.name, began)
        trail.result, response = await self._answer(request, caller, route, target, trail)
        response.head = route.response_edits.applied_to_head(response.head)

        context.counters.answered(trail.result, time.perf_counter() - began)
        if trail.result in ("hit", "stale"):
            trail.cause = None
        else:
            trail.cause = "error" if trail.result == "error" else trail.cause or Reason.METHOD
            context.counters.miss_causes[trail.cause] += 1
            if trail.origin_seconds is not None:
                context.costs.add(target, caller.under(route).fields, trail)
        if context.access_log.path is not None:
            response.sent = partial(context.access_log.record, request, trail, response.status)
        return response

    async def _answer(
        self, sent: Request, caller: Caller, route: Route, target: bytes, trail: Trail
    ) -> Outcome:
        """`target` is without what the route drops."""
        context = self.context
        if sent.method == b"PURGE" and caller.router.purgers:
            return await answer_purge_method(context, sent)
        if route.origin is None:
            return "error", own_response(404, "no route matches", b"detail=no-route")
        if route.base_path and leaves_base_path(sent.target):
            return "error", own_response(400, "the target has a `..` segment", b"detail=refused")
        shaped = caller.under(route)
        if reason := reason_to_pass(sent) or shaped.passes:
            return await pass_through(context, route, sent, trail, reason)

        request, url = sent, target + shaped.url_suffix
        if target != sent.target or shaped.fields is not sent.fields:
            request = replace(sent, target=target, fields=shaped.fields, memo=None)
        traits, wants = shaped.traits, request_directives(request.fields)
        alone = (
            traits & (AUTHORIZATION | FOR_ORIGIN) or b"no-cache" in wants or b"no-store" in wants
        )
        sharing = Sharing.ALONE if alone else Sharing.WITH_ANY
        vary = context.catalog.table.vary_names(url)
        visit = Visit(request, route, url, traits, wants, context.clock(), vary, sharing, trail)
        visit.offered_codings = sent.fields.values.get(b"accept-encoding")
        try:
            result, response = await self._through_cache(visit)
            if visit.reserved and isinstance(response.body, bytes | memoryview):
                response.body = HeldBody(response.body, context.buffers, visit.reserved)
                visit.reserved = 0
            return result, response
        finally:
            context.buffers.release(visit.reserved)

    async def _through_cache(self, visit: Visit) -> Outcome:
        context, coalescer = self.context, self.coalescer
        while True:
            # Look up.
            found = await look_up(context, visit)
            if found.state in SERVABLE:
                return self._serve(visit, found)
            visit.trail.cause = cause_of_miss(context, visit, found)
            if b"only-if-cached" in visit.wants:
                return "error", own_response(504, "it is not cached", b"detail=only-if-cached")

            # Join another request's fetch. A wait in vain narrows `visit.sharing`, so there are at
            # most two.
            fetch = coalescer.find(visit, found)
            if fetch is None:
                break
            if outcome := await following.wait_for(context, coalescer, fetch, visit, found):
                return outcome

        # Fetch. A HEAD may refresh what is cached, but it never causes a download of what is not.
        if visit.request.method == b"HEAD" and found.entry is None:
            return await pass_through(
                context, visit.route, visit.request, visit.trail, Reason.HEAD, found.forward_reason
            )
        return await following.lead(context, coalescer.start(visit, found), visit, found)

    def _serve(self, visit: Visit, found: Found) -> Outcome:
        assert found.entry is not None and found.body is not None
        self.context.catalog.hit(found.entry)
        visit.trail.entry = found.entry
        now, status = self.context.clock(), b"hit"
        if found.state is not Cached.FRESH:
            status += b"; ttl=%d" % (found.entry.freshness.expires - now - 1)
        if found.state is Cached.STALE_WHILE_REVALIDATE:
            self.coalescer.refresh_behind(visit, found)
        response = from_entry(visit.request, found.entry, found.body, now, status)
        return "hit" if found.state is Cached.FRESH else "stale", response
