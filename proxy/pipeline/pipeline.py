"""A request's way through the proxy. It knows nothing of the server that brought the request."""

import asyncio
import time
from collections.abc import Callable

from proxy.http.message import HeldBody, Request, Response, own_response
from proxy.pipeline import responses as answers
from proxy.pipeline.coalescing import Coalescer
from proxy.pipeline.context import Parts
from proxy.pipeline.lookup import Answer, Lookup
from proxy.rules.fields import Fields
from proxy.rules.forwarding import SAFE_METHODS, invalidated_targets
from proxy.rules.reasons import Reason
from proxy.rules.validation import same_representation
from proxy.upstream.exchange import OriginError, OriginResponse


class Flow:
    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.coalescer = Coalescer()

    async def respond(self, request: Request) -> Response:
        began = time.perf_counter()
        if self.parts.site.escapes(request.target):
            result, response = (
                "error",
                own_response(400, "the target has a `..` segment", b"detail=refused"),
            )
        elif request.websocket:
            result, response = await self._pass(request, b"fwd=bypass", Reason.UPGRADE)
        elif request.method not in (b"GET", b"HEAD"):
            result, response = await self._pass(request, b"fwd=method", Reason.METHOD)
        elif request.body is not None:
            result, response = await self._pass(request, b"fwd=bypass", Reason.REQUEST_BODY)
        else:
            result, response = await self._look_up(request)
        self.parts.counters.answered(result, time.perf_counter() - began)
        return response

    async def purge_target(self, target: bytes) -> int:
        """Every variant of one target, under every host."""
        if self.parts.site.preserve_host:
            return await self._purge(lambda url: url.startswith(target + b" "))
        self.coalescer.doom_url(target)
        return self.parts.index.remove_url(target, "purged")

    async def purge_prefix(self, prefix: bytes) -> int:
        return await self._purge(lambda url: url.startswith(prefix))

    async def _purge(self, matches: Callable[[bytes], bool]) -> int:
        self.coalescer.doom(matches)
        return await self.parts.index.purge(matches)

    async def _look_up(self, request: Request) -> Answer:
        lookup = Lookup(self.parts, self.coalescer, request)
        try:
            result, response = await lookup.answer() or await self._pass(
                request, lookup.forward, Reason.HEAD
            )
            if lookup.reserved and isinstance(response.body, bytes | memoryview):
                response.body = HeldBody(response.body, self.parts.buffers, lookup.reserved)
                lookup.reserved = 0
            return result, response
        finally:
            self.parts.buffers.release(lookup.reserved)

    async def _pass(self, request: Request, forward: bytes, reason: Reason) -> Answer:
        unsafe = request.method not in SAFE_METHODS
        try:
            response = await self.parts.fetch(request)
        except (OriginError, asyncio.CancelledError) as error:
            if unsafe and getattr(error, "kind", "") not in ("unreachable", "tls"):
                self._invalidate(request, Fields([]))  # The origin may have acted on it.
            if not isinstance(error, OriginError):
                raise
            return "error", answers.origin_failure(error, forward)
        if unsafe and response.status < 400:
            self._invalidate(request, response.fields)
        elif reason is Reason.HEAD and response.status == 200:
            self._compare_with_stored(request, response)
        self.parts.counters.bypasses[reason] += 1
        parameters = b"%b; detail=%b" % (forward, reason.encode())
        return "bypass", answers.relayed(
            response.status, response.status_line, response.fields, response.body, parameters
        )

    def _invalidate(self, request: Request, response: Fields) -> None:
        site = self.parts.site
        for target in invalidated_targets(request.target, request.fields, response, site):
            url = site.url_key(target, request.fields)
            self.coalescer.doom_url(url)
            self.parts.index.remove_url(url, "invalidated")

    def _compare_with_stored(self, request: Request, response: OriginResponse) -> None:
        """RFC 9111 §4.3.5"""
        index = self.parts.index
        entry = index.find(self.parts.site.url_key(request.target, request.fields), request.fields)
        if entry and not same_representation(Fields.of_head(entry.head), response.fields):
            index.remove(entry, "invalidated")
