"""What every step of the pipeline draws on."""

import asyncio
import time
from dataclasses import dataclass, field
from functools import cached_property

from msgspec.structs import replace

from proxy.catalog.catalog import Catalog
from proxy.catalog.purge_group import PurgeGroup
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
from proxy.rules.redirects import as_result
from proxy.rules.senders import Sender
from proxy.upstream.exchange import OriginResponse
from proxy.upstream.following import follow
from proxy.upstream.origin import Origin, Sent
from proxy.upstream.origins import Origins
from proxy.upstream.settings import Outgoing

MAX_EARLIER_ROUTERS = 8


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
    purge_group: PurgeGroup | None = None
    purges: set[asyncio.Task[dict[str, object]]] = field(default_factory=set)
    """Those that were asked for here, and are under way."""
    routers: list[Router] = field(default_factory=list)
    """`router`, then the latest earlier ones with other routes. A purge reads them all."""

    def follow(self, router: Router) -> None:
        """Put `router` in force."""
        earlier = [each for each in self.routers if _placing(each) != _placing(router)]
        self.router, self.routers = router, [router, *earlier[:MAX_EARLIER_ROUTERS]]

    @cached_property
    def loop(self) -> asyncio.AbstractEventLoop:
        """Asking asyncio for it costs a system call each time."""
        return asyncio.get_running_loop()

    def origin_of(self, route: Route) -> Origin:
        assert route.origin is not None
        return self.origins.by_name[route.origin]

    async def forward(
        self,
        route: Route,
        request: Request,
        fields: Fields,
        record: RequestRecord,
        begun: Sent | OriginResponse | None = None,
        is_part: bool = False,
        validates: bool = False,
    ) -> OriginResponse:
        """Send `request` to the origin with these fields. Raises OriginError.

        With `begun`, a short fetch has sent it already, and may even have the response.
        If it `validates` an entry, the caller applies the redirects that have led to a 304.
        """
        if isinstance(begun, OriginResponse):
            response = begun
        else:
            began, outgoing = time.perf_counter(), _outgoing(route, request, fields, record.sender)
            outgoing.is_part = is_part
            try:
                response = await self._fetch(route, outgoing, begun)
            finally:
                record.origin_seconds = (record.origin_seconds or 0) + time.perf_counter() - began
        host, date = route.host_for(record.sender), self.clock.wall()
        if response.redirects and not (validates and response.status == 304):
            status, traits = response.status, route.traits_of(request.fields)
            response.fields = as_result(
                status, response.fields, response.redirects, traits, route.defaults, date
            )
        response.fields = response_fields(
            response.fields, response.site, host, route.preserve_host, date
        )
        return response

    async def _fetch(self, route: Route, outgoing: Outgoing, begun: Sent | None) -> OriginResponse:
        origin, request = self.origin_of(route), outgoing.request
        response = await origin.fetch(outgoing, begun)
        hosts = route.followed_hosts
        if hosts is None or request.method not in (b"GET", b"HEAD") or request.body is not None:
            return response
        return await follow(response, outgoing, hosts, origin, self.origins.other_hosts)


def _placing(router: Router) -> list[object]:
    return [(route.settings, route.partition) for route in router.routes]


def _outgoing(route: Route, request: Request, fields: Fields, sender: Sender) -> Outgoing:
    if request.signed_target:
        request = replace(request, target=request.signed_target)
    if request.key_cookies:
        cookies = filter(None, (request.key_cookies, fields.values.get(b"cookie")))
        fields = fields.without({b"cookie"}).plus((b"Cookie", b"; ".join(cookies)))
    host, block = route.outgoing_fields(own_lines(fields), fields, sender)
    return Outgoing(request, host, block, route.timeouts, route.fixed_host)
