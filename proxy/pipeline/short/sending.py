"""Whether a GET that is no hit can take a short way to the origin, and setting it on that way."""

from time import perf_counter

from msgspec.structs import replace

from proxy.config.router import Routed
from proxy.http.client import Client
from proxy.http.message import Request
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.short.misses import ShortMiss, transaction_of
from proxy.pipeline.short.passes import ShortPass
from proxy.pipeline.short.uncacheable import ShortUncacheable
from proxy.reporting.record import RequestRecord
from proxy.rules.forwarding import leaves_base_path
from proxy.rules.names import AUTHORIZATION, NEEDS_JUDGING
from proxy.rules.vary import as_matched

_NOT_PLAIN = NEEDS_JUDGING | AUTHORIZATION


class ShortSender:
    def __init__(self, context: Context, coalescer: Coalescer) -> None:
        self._context, self._coalescer, self._catalog = context, coalescer, context.catalog

    def send(self, client: Client, sent: Request, keep_alive: bool, routed: Routed) -> bool:
        """False if it must take the long way. Unless it passes, nothing is cached for its URL."""
        context, route, url, fields = self._context, routed.route, routed.url, routed.fields
        if route.origin is None or (route.base_path and leaves_base_path(sent.target)):
            return False
        if not (origin := context.origins.by_name[route.origin]).is_ready():
            return False
        record = RequestRecord(routed.sender, route.name, perf_counter(), fields)
        parts = (context, client, sent, keep_alive, routed, record, origin, origin.servers[0])
        if routed.passes:
            client.work = short = ShortPass(*parts, sent)
            short.send(sent.fields)
            return True

        catalog, coalescer, now = self._catalog, self._coalescer, context.clock.now()
        if fields.kinds & _NOT_PLAIN or url in catalog.table.sliced or catalog.store.taking_stock:
            return False
        request = replace(sent, target=routed.target, fields=fields)
        if (past := coalescer.unshared.find(url, fields, now)) is not None:
            short = ShortUncacheable(
                *parts,
                request,
                coalescer=coalescer,
                began=now,
                past=past,
                past_count=past.count,
                purges=catalog.tickets.purges,
            )
        elif coalescer.has_fetch_for(url):
            return False
        else:
            short = ShortMiss(
                *parts,
                request,
                coalescer=coalescer,
                transaction=transaction_of(context, request, routed, record, now),
                ticket=catalog.take_ticket(url, b""),
                is_shared=True,
            )
            coalescer.short_fetches[url] = short.hand_over
        client.work = short
        short.send(as_matched(fields))
        return True
