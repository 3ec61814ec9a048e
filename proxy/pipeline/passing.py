"""Requests that the cache only passes on, and what they invalidate."""

import asyncio

from proxy.config.route import Route
from proxy.config.router import Routed
from proxy.http.message import Request, Stream
from proxy.pipeline.context import Context
from proxy.pipeline.purging.orders import invalidate
from proxy.pipeline.responding.responses import Outcome, origin_failure, relayed
from proxy.reporting.record import RequestRecord
from proxy.rules.forwarding import SAFE_METHODS, named_targets
from proxy.rules.reasons import Reason
from proxy.rules.reuse import GONE_STATUSES
from proxy.rules.storing import without_set_cookie
from proxy.rules.vary import vary_names
from proxy.upstream.errors import OriginError
from proxy.upstream.origin import Sent


def reason_to_pass(request: Request) -> Reason | None:
    if request.websocket:
        return Reason.UPGRADE
    if request.method not in (b"GET", b"HEAD"):
        return Reason.METHOD
    return None if request.body is None else Reason.REQUEST_BODY


def cached_as(sent: Request, routed: Routed, reason: Reason) -> bytes | None:
    """Where the very page that a passed request asks for would be cached, if anywhere."""
    return routed.url if reason is Reason.BYPASS_COOKIE and routed.target == sent.target else None


async def pass_through(
    context: Context,
    route: Route,
    request: Request,
    record: RequestRecord,
    reason: Reason,
    forward: bytes | None = None,
    url: bytes | None = None,
    sent: Sent | None = None,
) -> Outcome:
    """`forward` is the `fwd` of `Cache-Status`, if a look-up has decided that.

    `url` is where the very page that the request asks for would be cached.
    """
    forward = forward or (b"fwd=method" if reason is Reason.METHOD else b"fwd=bypass")
    unsafe, host = request.method not in SAFE_METHODS, record.sender.host
    record.cause = reason
    try:
        response = await context.forward(route, request, request.fields, record, sent)
    except (OriginError, asyncio.CancelledError) as error:
        if unsafe and not getattr(error, "unsent", False):
            invalidate(context, host, {request.target})  # The origin may have acted on it.
        if not isinstance(error, OriginError):
            raise
        return "error", origin_failure(error, forward)
    fields = response.fields
    if unsafe and response.status < 400:
        named = named_targets(request.target, host, fields, response.site)
        if invalidate(context, host, {request.target, *named}):
            await _settled(context, response.body)
    if url is not None and response.status in GONE_STATUSES:
        context.catalog.withdraw(url, request.fields, vary_names(fields), None)
    if reason is Reason.HEAD and route.drop_set_cookie:
        fields = without_set_cookie(fields)
    status = passed_status(context, reason, forward)
    return "bypass", relayed(response.status, response.status_line, fields, response.body, status)


def passed_status(context: Context, reason: Reason, forward: bytes = b"fwd=bypass") -> bytes:
    """Counts a response that is passed on, and gives its `Cache-Status`."""
    context.counters.not_stored(reason)
    return b"%b; detail=%b" % (forward, reason.encode())


async def _settled(context: Context, body: Stream) -> None:
    """Once the client has its answer, not even a crash may bring the old entries back."""
    try:
        await context.catalog.store.settle()
    except asyncio.CancelledError:
        body.close()
        raise
