"""Requests that the cache only passes on, and what they invalidate."""

import asyncio

from proxy.config.route import Route
from proxy.http.message import Request
from proxy.pipeline.context import Context
from proxy.pipeline.responses import Outcome, origin_failure, relayed
from proxy.rules.fields import Fields
from proxy.rules.forwarding import SAFE_METHODS, invalidated_targets
from proxy.rules.reasons import Reason
from proxy.upstream.errors import OriginError


def reason_to_pass(request: Request) -> Reason | None:
    if request.websocket:
        return Reason.UPGRADE
    if request.method not in (b"GET", b"HEAD"):
        return Reason.METHOD
    return None if request.body is None else Reason.REQUEST_BODY


async def pass_through(
    context: Context, route: Route, request: Request, reason: Reason, forward: bytes | None = None
) -> Outcome:
    """`forward` is the `fwd` of `Cache-Status`, if a look-up has decided that."""
    forward = forward or (b"fwd=method" if reason is Reason.METHOD else b"fwd=bypass")
    unsafe = request.method not in SAFE_METHODS
    try:
        response = await context.forward(route, request, request.fields)
    except (OriginError, asyncio.CancelledError) as error:
        if unsafe and getattr(error, "kind", "") not in ("unreachable", "tls"):
            _invalidate(context, route, request, Fields([]))  # The origin may have acted on it.
        if not isinstance(error, OriginError):
            raise
        return "error", origin_failure(error, forward)
    if unsafe and response.status < 400:
        _invalidate(context, route, request, response.fields)
    context.counters.not_stored(reason)
    status = b"%b; detail=%b" % (forward, reason.encode())
    return "bypass", relayed(
        response.status, response.status_line, response.fields, response.body, status
    )


def _invalidate(context: Context, route: Route, request: Request, response: Fields) -> None:
    for target in invalidated_targets(request.target, request.fields, response, route.site):
        _, url = context.router.resolve(target, request.fields)
        context.catalog.invalidate(url)
