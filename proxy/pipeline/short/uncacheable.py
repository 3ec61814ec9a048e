"""A GET for a URL whose responses have lately forbidden storing. It needs no ticket.

If this response does not forbid it in so many words, or has something to outdate, the request takes
a ticket late, and goes on as any miss does.
"""

from msgspec.structs import astuple

from proxy.http.message import Response
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.fetching.origin_request import Fetched
from proxy.pipeline.fetching.unshared import LASTING, Unshared
from proxy.pipeline.responding import responses
from proxy.pipeline.short.misses import ShortMiss, transaction_of
from proxy.pipeline.short.passes import ShortPass
from proxy.rules.storing import why_never_store
from proxy.upstream.responses import WholeResponse


class ShortUncacheable(ShortPass, kw_only=True):
    coalescer: Coalescer
    began: float
    past: Unshared
    past_count: int
    purges: int
    """The catalog's count of them when the request was sent."""

    def received(self, response: WholeResponse) -> None:
        context, url, catalog = self.context, self.routed.url, self.context.catalog
        reason = why_never_store(response.status, response.fields)
        if (
            reason not in LASTING
            or self.routed.route.drop_set_cookie
            or not self.past.count
            or catalog.tickets.is_racing(url)
            or catalog.table.sliced
        ):
            self._as_a_miss().received(response)
            return
        fields, record = self.take_fields(response), self.record
        self.coalescer.unshared.renew(self.past, self.began)
        context.counters.not_stored(reason)
        record.cause, record.cache_control = reason, fields.values.get(b"cache-control")
        length, status = len(response.body), b"fwd=uri-miss; detail=" + reason.encode()
        fetched = Fetched(response.status, response.status_line, fields, response.body, length)
        head = responses.WHOLE_FETCH % (fetched.head, length, status)
        self.respond(("bypass", Response(response.status, head, response.body)))

    def hand_over(self) -> None:
        self._as_a_miss().hand_over()

    def _as_a_miss(self) -> ShortMiss:
        another_came = self.past.count != self.past_count
        miss = ShortMiss(
            *astuple(self)[: len(ShortPass.__struct_fields__)],
            coalescer=self.coalescer,
            transaction=transaction_of(
                self.context, self.request, self.routed, self.record, self.began
            ),
            ticket=self.context.catalog.take_late_ticket(
                self.routed.url, self.purges, another_came
            ),
        )
        assert self.client is not None
        self.client.work = miss
        return miss
