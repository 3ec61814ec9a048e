"""The parts that a request's handling draws on."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from oracle_service.client import OracleClient
from proxy.catalog.catalog import Index
from proxy.counters import Counters
from proxy.http.message import Request
from proxy.limits import Buffers, Limits
from proxy.rules.fields import Fields
from proxy.rules.forwarding import Site, request_lines, response_fields
from proxy.rules.freshness import Defaults
from proxy.upstream.exchange import BROKEN_UPLOAD, OriginError, OriginResponse
from proxy.upstream.origin import Origin


@dataclass
class Parts:
    index: Index
    origin: Origin
    oracle: OracleClient
    site: Site
    defaults: Defaults
    limits: Limits
    buffers: Buffers
    counters: Counters
    clock: Callable[[], float] = time.time

    @cached_property
    def loop(self) -> asyncio.AbstractEventLoop:
        """Asking asyncio for it costs a system call each time."""
        return asyncio.get_running_loop()

    async def fetch(self, request: Request, fields: Fields | None = None) -> OriginResponse:
        """Forward `request`, with `fields` in place of its own if given. Raises OriginError."""
        self.counters.origin_requests += 1
        lines = request_lines(fields or request.fields, request.client, self.site)
        try:
            response = await self.origin.fetch(request, lines)
        except OriginError as error:
            if error.kind != BROKEN_UPLOAD:
                self.counters.origin_errors[error.kind] += 1
            raise
        response.fields = response_fields(response.fields, self.site, self.clock())
        return response
