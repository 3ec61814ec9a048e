"""Whether a GET that is no hit can take a short way to the origin, and setting it on that way."""

from time import perf_counter

from policies.keys import key_of
from proxy.config.route import Route
from proxy.http.client import Client
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.short.misses import ShortMiss
from proxy.pipeline.short.passes import ShortPass
from proxy.pipeline.short.profiles import Profile
from proxy.pipeline.short.requests import ShortRequest
from proxy.pipeline.short.uncacheable import ShortUncacheable
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import forwarded_lines, pick_fields
from proxy.rules.forwarding import leaves_base_path
from proxy.rules.names import AUTHORIZATION, NEEDS_JUDGING, SET_BY_US
from proxy.rules.scanner import Summarized
from proxy.upstream.origin import Origin
from proxy.upstream.server import OriginServer

MAX_READ = 3072
"""A request that came in a larger read takes the long way, which counts the memory it holds."""
_NOT_PLAIN = NEEDS_JUDGING | AUTHORIZATION


class ShortSender:
    def __init__(self, context: Context, coalescer: Coalescer) -> None:
        self._context, self._coalescer, self._catalog = context, coalescer, context.catalog

    def send(
        self,
        client: Client,
        data: bytes,
        head: Summarized,
        profile: Profile,
        route: Route,
        target: bytes,
        url: bytes,
    ) -> bool:
        """False if it must take the long way. Unless it passes, nothing is cached for its URL."""
        method, sent_target, _, _, start, _ = head
        if not (client.can_wait and profile.may_fetch) or method != b"GET" or len(data) > MAX_READ:
            return False
        if route.origin is None or not route.has_plain_fetches:
            return False
        if route.base_path and leaves_base_path(sent_target):
            return False
        context, shaped = self._context, profile[route]
        origin = context.origins.by_name[route.origin]
        if (server := origin.ready_server(route.fixed_host)) is None:
            return False
        if (own_lines := forwarded_lines(data, start, shaped.rewrites)) is None:
            return False

        hops, address, secure = pick_fields(data, start, SET_BY_US), client.address, client.secure
        sender = context.router.sender_of(hops, address, secure)
        request = ShortRequest(
            data, head, address, secure, profile.keep_alive, sender, route, shaped, target, url
        )
        if (short := self._way_for(client, request, origin, server)) is None:
            return False
        host, block = route.outgoing_fields(own_lines, hops, sender)
        message = server.head(method, sent_target if shaped.passes else target, host, block)
        client.work = short
        short.connection = origin.send_at_once(server, message, route.timeouts, short)
        return True

    def _way_for(
        self, client: Client, request: ShortRequest, origin: Origin, server: OriginServer
    ) -> ShortPass | None:
        context, fields, url = self._context, request.shaped.fields, request.url
        record = RequestRecord(request.sender, request.route.name, perf_counter(), fields)
        if request.shaped.passes:
            return ShortPass(context, client, request, record, origin, server, None)
        catalog, coalescer, now = self._catalog, self._coalescer, context.clock.now()
        if fields.kinds & _NOT_PLAIN or url in catalog.table.sliced or catalog.store.taking_stock:
            return None
        parts = (context, client, request, record, origin, server, None, coalescer, now)
        past = coalescer.unshared.of(url, fields.kinds)
        if past and past.holds_at(now) and past.speaks_for(request.fields_for(past.vary)):
            return ShortUncacheable(*parts, past, past.count, catalog.tickets.purges)
        if coalescer.has_fetch_for(url):
            return None
        record.cause = catalog.departures.cause_of(key := key_of(url))
        miss = ShortMiss(*parts, catalog.take_ticket(url, key), True)
        coalescer.short_fetches[url] = miss.hand_over
        return miss
