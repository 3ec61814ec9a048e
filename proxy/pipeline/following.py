"""Answering a request from a fetch: the one that it began and leads, or one that it waits for."""

import asyncio

from proxy.http.message import Response
from proxy.pipeline import responses
from proxy.pipeline.coalescing import Coalescer
from proxy.pipeline.context import Context
from proxy.pipeline.fetch import Fetch, Fetched
from proxy.pipeline.responses import Outcome
from proxy.pipeline.shared_body import Reader
from proxy.pipeline.visit import Found, Sharing, Visit
from proxy.rules.fields import render
from proxy.rules.reasons import Reason
from proxy.rules.reuse import COOKIE, ERROR_STATUSES, Verdict, judge, usable_on_error
from proxy.rules.validation import not_modified
from proxy.rules.vary import variant_of, vary_names
from proxy.upstream.errors import OriginError

PATIENCE = 1.5
"""A waiter's deadline, in origin timeouts. It is reached only if the origin dribbles its head."""


async def lead(context: Context, fetch: Fetch, visit: Visit, found: Found) -> Outcome:
    reader, outcome = fetch.body.reader(), None
    try:
        arrived = await _head_of(context, fetch, visit, with_deadline=visit.outwaited)
        arrived = arrived or OriginError("timeout", "the origin's response took too long")
        outcome = _stale_instead(context, arrived, visit, found)
        if outcome is None and isinstance(arrived, OriginError):
            outcome = "error", responses.origin_failure(arrived, found.forward_reason)
        elif outcome is None and isinstance(arrived, Fetched):
            result, status = _leaders_status(arrived, found)
            visit.trail.entry = arrived.entry
            if result == "bypass":
                visit.trail.cause = arrived.not_stored
            response = _respond(visit, arrived, reader, status, fetch.validates)
            if visit.request.method == b"HEAD" or response.body is not reader:
                fetch.outlives_readers = True
            outcome = result, response
        assert outcome is not None
        return outcome
    finally:
        if outcome is None or outcome[1].body is not reader:
            reader.close()


async def wait_for(
    context: Context, coalescer: Coalescer, fetch: Fetch, visit: Visit, found: Found
) -> Outcome | None:
    """None if the request may not have what came. `visit.sharing` then says what is left to try."""
    reader, outcome = fetch.body.reader(), None
    try:
        arrived = await _head_of(context, fetch, visit, with_deadline=True)
        if arrived is None:
            coalescer.unlist(fetch)
            visit.outwaited = True
        else:
            outcome = _stale_instead(context, arrived, visit, found)
        if outcome is None and isinstance(arrived, OriginError):
            if _shares_fate(arrived, visit, fetch.visit):
                outcome = "error", responses.origin_failure(arrived, found.forward_reason)
        elif outcome is None and isinstance(arrived, Fetched) and _may_have(arrived, visit):
            context.catalog.shared(fetch.ticket)
            context.counters.collapsed += 1
            visit.trail.entry, visit.trail.cause = arrived.entry, "collapsed"
            status = found.forward_reason + b"; collapsed"
            outcome = "miss", _respond(visit, arrived, reader, status, conditions_unseen=True)
        if outcome is None:
            _narrow_sharing(visit, fetch.visit, arrived)
        return outcome
    finally:
        if outcome is None or outcome[1].body is not reader:
            reader.close()


async def _head_of(
    context: Context, fetch: Fetch, visit: Visit, with_deadline: bool
) -> Fetched | OriginError | None:
    """None if the deadline came first."""
    if fetch.outcome is None and not with_deadline:
        await fetch.decided.wait(context.loop)
    elif fetch.outcome is None:
        deadline = PATIENCE * visit.route.timeouts.head
        await asyncio.wait([fetch.decided.wait(context.loop)], timeout=deadline)
    return fetch.outcome


def _stale_instead(
    context: Context, arrived: Fetched | OriginError, visit: Visit, found: Found
) -> Outcome | None:
    """RFC 5861 §4"""
    entry = found.entry
    if arrived.status not in ERROR_STATUSES or entry is None or found.body is None:
        return None
    now = context.clock()
    if not context.catalog.holds(entry.key, entry.stamp):
        return None
    if not usable_on_error(entry.freshness, visit.wants, now):
        return None
    context.catalog.hit(entry)
    visit.trail.entry = entry
    said = b"; fwd-status=%d" % arrived.status if isinstance(arrived, Fetched) else b""
    status = found.forward_reason + said + b"; detail=stale-if-error"
    return "stale", responses.from_entry(visit.request, entry, found.body, now, status)


def _leaders_status(fetched: Fetched, found: Found) -> tuple[str, bytes]:
    """The leader's result for the metrics, and its `Cache-Status`."""
    status = found.forward_reason + (b"; fwd-status=304" if fetched.validated else b"")
    result, reason = "revalidated" if fetched.validated else "miss", fetched.not_stored
    if reason is None:
        return result, status + b"; stored"
    return (
        result if reason is Reason.DECLINED else "bypass",
        status + b"; detail=" + reason.encode(),
    )


def _may_have(fetched: Fetched, visit: Visit) -> bool:
    """Whether a waiter could have had this response from the cache, had it been stored in time."""
    entry = fetched.entry
    if entry is None or not entry.suits(visit.request.fields, visit.traits):
        return False
    if fetched.whole is None and fetched.not_stored not in (None, Reason.DECLINED):
        return False  # A body that is not collected would go at the pace of its slowest reader.
    fresh = entry.freshness
    return fresh.has_lifetime and judge(fresh, visit.wants, visit.began) is Verdict.FRESH


def _shares_fate(error: OriginError, visit: Visit, leader: Visit) -> bool:
    """A failure that may be due to the leader's own request is not a waiter's."""
    anonymous = not (visit.traits | leader.traits) & COOKIE
    return error.unsent or (error.kind == "timeout" and anonymous)


def _narrow_sharing(visit: Visit, leader: Visit, arrived: Fetched | OriginError | None) -> None:
    """A waiter tries once more to share if it differs from the leader in a way that may matter.

    Otherwise it would only get the same again, so the waiters go to the origin side by side.
    """
    ours, theirs = visit.request.fields, leader.request.fields
    differs = arrived is None or theirs.values.get(b"cookie") not in (
        None,
        ours.values.get(b"cookie"),
    )
    if isinstance(arrived, Fetched) and arrived.speaks_for_url:
        visit.vary = vary_names(arrived.fields)
        differs |= variant_of(visit.vary, ours) != variant_of(visit.vary, theirs)
    again = differs and visit.sharing is Sharing.WITH_ANY
    visit.sharing = Sharing.WITH_ALIKE if again else Sharing.ALONE


def _respond(
    visit: Visit, fetched: Fetched, reader: Reader, cache_status: bytes, conditions_unseen: bool
) -> Response:
    """If the origin has not seen the request's conditions, they are answered here."""
    status, fields, whole = fetched.status, fetched.fields, fetched.whole
    if conditions_unseen:
        ours = responses.cache_status(cache_status)
        if whole is not None:
            head = fetched.status_line + render(fields.without({b"content-length"}))
            return responses.from_whole(visit.request, status, head, whole, ours)
        if not_modified(visit.request.fields, status, fields):
            return responses.as_not_modified(fields, ours)
    body = reader if whole is None else whole
    return responses.relayed(status, fetched.status_line, fields, body, cache_status)
