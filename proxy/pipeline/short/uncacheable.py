"""A GET for a URL whose responses have lately forbidden storing. It needs no ticket.

If this response does not forbid it in so many words, or has something to outdate, the request takes
a ticket late, and goes on as any miss does.
"""

from policies.keys import key_of
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.fetching.unshared import LASTING, Unshared
from proxy.pipeline.short.misses import ShortMiss
from proxy.pipeline.short.passes import ShortPass
from proxy.upstream.whole import WholeResponse

_STATUSES = {reason: b"fwd=uri-miss; detail=" + reason.encode() for reason in LASTING}


class ShortUncacheable(ShortPass):
    coalescer: Coalescer
    began: float
    past: Unshared
    past_count: int
    purges: int
    """The catalog's count of them when the request was sent."""

    def received(self, response: WholeResponse) -> None:
        context, request, outline = self.context, self.request, response.outline
        reason, catalog = outline.forbidden, context.catalog
        if (
            reason is None
            or reason not in LASTING
            or request.route.drop_set_cookie
            or not self.past.count
            or catalog.tickets.is_racing(request.url)
            or request.url in catalog.table.sliced
        ):
            self._as_a_miss().received(response)
            return
        head, record = self.take_head(response), self.record
        self.coalescer.unshared.renew(self.past, self.began)
        context.counters.not_stored(reason)
        record.cause, record.cache_control = reason, outline.fields.values.get(b"cache-control")
        self.relay("bypass", head, response, _STATUSES[reason])

    def hand_over(self) -> None:
        self._as_a_miss().hand_over()

    def _as_a_miss(self) -> ShortMiss:
        catalog, url = self.context.catalog, self.request.url
        self.record.cause = catalog.departures.cause_of(key_of(url))
        another_came = self.past.count != self.past_count
        ticket = catalog.take_late_ticket(url, self.purges, another_came)
        miss = ShortMiss(
            *(self.context, self.client, self.request, self.record, self.origin, self.server),
            *(self.connection, self.coalescer, self.began, ticket, False),
        )
        assert self.client is not None
        self.client.work = miss
        return miss
