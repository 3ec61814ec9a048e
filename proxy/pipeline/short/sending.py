"""Whether a GET that is no hit can take a short way to the origin, and setting it on that way."""

from time import perf_counter

from msgspec.structs import replace

from proxy.config.router import Routed
from proxy.http.client import Client
from proxy.http.message import Request
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.short.misses import NOTHING_FOUND, ShortMiss
from proxy.pipeline.short.passes import ShortPass
from proxy.pipeline.transaction import Sharing, Transaction
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import directives
from proxy.rules.forwarding import leaves_base_path
from proxy.rules.names import AUTHORIZATION, NEEDS_JUDGING
from proxy.rules.urls import key_of_url
from proxy.rules.vary import as_matched
from proxy.upstream.origin import Origin

_NO_DIRECTIVES = directives(b"")


class ShortSender:
    def __init__(self, context: Context, coalescer: Coalescer) -> None:
        self._context, self._coalescer, self._catalog = context, coalescer, context.catalog

    def send(self, client: Client, sent: Request, keep_alive: bool, routed: Routed) -> bool:
        """False if it must take the long way. Unless it passes, nothing is cached for its URL."""
        context, route = self._context, routed.route
        if route.origin is None or (route.base_path and leaves_base_path(sent.target)):
            return False
        origin = context.origins.by_name[route.origin]
        record = RequestRecord(routed.sender, route.name, perf_counter(), routed.fields)
        if not routed.passes:
            return self._send_miss(client, sent, keep_alive, routed, record, origin)
        if not origin.is_ready():
            return False
        client.work = short = ShortPass(
            context, client, sent, keep_alive, routed, record, origin, origin.servers[0], sent
        )
        short.send(sent.fields)
        return True

    def _send_miss(
        self,
        client: Client,
        sent: Request,
        keep_alive: bool,
        routed: Routed,
        record: RequestRecord,
        origin: Origin,
    ) -> bool:
        context, catalog, coalescer = self._context, self._catalog, self._coalescer
        url, fields = routed.url, routed.fields
        if fields.kinds & (NEEDS_JUDGING | AUTHORIZATION) or url in catalog.table.sliced:
            return False
        if catalog.store.taking_stock or url in coalescer.short_fetches or not origin.is_ready():
            return False
        request = replace(sent, target=routed.target, fields=fields)
        transaction = Transaction(
            *(request, routed.route, url, fields.traits, _NO_DIRECTIVES, context.clock.now()),
            *((), Sharing.WITH_ANY, record),
        )
        is_shared = coalescer.may_share(transaction, NOTHING_FOUND)
        if is_shared and coalescer.find(transaction, NOTHING_FOUND):
            return False
        record.cause = catalog.departures.cause_of(key_of_url(url))
        client.work = short = ShortMiss(
            *(
                context,
                client,
                sent,
                keep_alive,
                routed,
                record,
                origin,
                origin.servers[0],
                request,
            ),
            coalescer=coalescer,
            transaction=transaction,
            ticket=catalog.take_ticket(url, b"" if is_shared else None),
            is_shared=is_shared,
        )
        if is_shared:
            coalescer.short_fetches[url] = short.hand_over
        short.send(as_matched(fields))
        return True
