"""What every step of the pipeline draws on."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from proxy.catalog.catalog import Catalog
from proxy.config.route import Route, Router
from proxy.counters import Counters
from proxy.http.message import Request
from proxy.limits import Buffers
from proxy.rules.fields import Fields
from proxy.rules.forwarding import request_lines, response_fields
from proxy.upstream.exchange import OriginResponse
from proxy.upstream.origin import Origin


@dataclass
class Context:
    router: Router
    catalog: Catalog
    origin: Origin
    buffers: Buffers
    counters: Counters
    clock: Callable[[], float]

    @cached_property
    def loop(self) -> asyncio.AbstractEventLoop:
        """Asking asyncio for it costs a system call each time."""
        return asyncio.get_running_loop()

    async def forward(self, route: Route, request: Request, fields: Fields) -> OriginResponse:
        """Send `request` to the origin with these fields. Raises OriginError."""
        lines = request_lines(fields, request.client, route.site)
        response = await self.origin.fetch(request, lines, route.origin_timeout)
        response.fields = response_fields(response.fields, route.site, self.clock())
        return response
