"""A request's way through the proxy: route, look up, join or fetch, respond.

It knows nothing of the server that brought the request. `_through_cache` is the whole story of a
GET; the functions that it calls each make one kind of response.
"""

import time

from proxy.http.message import HeldBody, Request, Response, own_response
from proxy.pipeline import following
from proxy.pipeline.coalescing import Coalescer
from proxy.pipeline.context import Context
from proxy.pipeline.lookup import look_up
from proxy.pipeline.passing import pass_through, reason_to_pass
from proxy.pipeline.responses import Outcome, from_entry
from proxy.pipeline.visit import SERVABLE, Cached, Found, Sharing, Visit
from proxy.rules.reasons import Reason
from proxy.rules.reuse import AUTHORIZATION, FOR_ORIGIN, request_directives, traits_of


class Pipeline:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.coalescer = Coalescer(context)

    async def respond(self, request: Request) -> Response:
        began = time.perf_counter()
        result, response = await self._route(request)
        self.context.counters.answered(result, time.perf_counter() - began)
        return response

    async def _route(self, request: Request) -> Outcome:
        context = self.context
        route, url = context.router.resolve(request.target, request.fields)
        if route.site.escapes(request.target):
            return "error", own_response(400, "the target has a `..` segment", b"detail=refused")
        if reason := reason_to_pass(request):
            return await pass_through(context, route, request, reason)

        traits, wants = traits_of(request.fields), request_directives(request.fields)
        alone = (
            traits & (AUTHORIZATION | FOR_ORIGIN) or b"no-cache" in wants or b"no-store" in wants
        )
        sharing = Sharing.ALONE if alone else Sharing.WITH_ANY
        vary = context.catalog.table.vary_names(url)
        visit = Visit(request, route, url, traits, wants, context.clock(), vary, sharing)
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
            forward = found.forward_reason
            return await pass_through(context, visit.route, visit.request, Reason.HEAD, forward)
        return await following.lead(context, coalescer.start(visit, found), visit, found)

    def _serve(self, visit: Visit, found: Found) -> Outcome:
        assert found.entry is not None and found.body is not None
        self.context.catalog.hit(found.entry)
        now, status = self.context.clock(), b"hit"
        if found.state is not Cached.FRESH:
            status += b"; ttl=%d" % (found.entry.freshness.expires - now - 1)
        if found.state is Cached.STALE_WHILE_REVALIDATE:
            self.coalescer.refresh_behind(visit, found)
        response = from_entry(visit.request, found.entry, found.body, now, status)
        return "hit" if found.state is Cached.FRESH else "stale", response
