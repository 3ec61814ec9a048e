"""What every step of the pipeline draws on."""

import asyncio
import time
from dataclasses import dataclass, field
from functools import cached_property

from proxy.catalog.catalog import Catalog
from proxy.clock import Clock
from proxy.config.route import Route
from proxy.config.router import Router
from proxy.http.message import Request
from proxy.limits import Buffers
from proxy.reporting.access_log import AccessLog
from proxy.reporting.costs import Costs
from proxy.reporting.counters import Counters
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import Fields
from proxy.rules.forwarding import own_lines, response_fields
from proxy.rules.senders import Sender
from proxy.upstream.exchange import OriginResponse
from proxy.upstream.origin import Sent
from proxy.upstream.origins import Origins
from proxy.upstream.settings import Outgoing


@dataclass
class Context:
    router: Router
    """A reload replaces it. A request keeps the route that it was given."""
    catalog: Catalog
    buffers: Buffers
    clock: Clock
    origins: Origins
    counters: Counters = field(default_factory=Counters)
    costs: Costs = field(default_factory=Costs)
    access_log: AccessLog = field(default_factory=AccessLog)

    @cached_property
    def loop(self) -> asyncio.AbstractEventLoop:
        """Asking asyncio for it costs a system call each time."""
        return asyncio.get_running_loop()

    async def forward(
        self,
        route: Route,
        request: Request,
        fields: Fields,
        record: RequestRecord,
        begun: Sent | OriginResponse | None = None,
    ) -> OriginResponse:
        """Send `request` to the origin with these fields. Raises OriginError.

        With `begun`, a short fetch has sent it already, and may even have the response.
        """
        assert route.origin is not None
        if isinstance(begun, OriginResponse):
            response = begun
        else:
            origin, began = self.origins.by_name[route.origin], time.perf_counter()
            try:
                response = await origin.fetch(
                    outgoing(route, request, fields, record.sender), begun
                )
            finally:
                record.origin_seconds = (record.origin_seconds or 0) + time.perf_counter() - began
        date = self.clock.wall()
        response.fields = response_fields(response.fields, response.site, route.preserve_host, date)
        return response


def outgoing(route: Route, request: Request, fields: Fields, sender: Sender) -> Outgoing:
    return Outgoing(
        request, *route.outgoing_fields(own_lines(fields), fields, sender), route.timeouts
    )
