"""Answering a request from a fetch: the one that it began and leads, or one that it waits for."""

import asyncio

from proxy.limits import SLICE
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.fetching.fetch import Fetch
from proxy.pipeline.fetching.origin_request import Fetched
from proxy.pipeline.fetching.shared_body import Reader
from proxy.pipeline.responding import responses
from proxy.pipeline.responding.answers import Answer, from_entry
from proxy.pipeline.responding.responses import Outcome
from proxy.pipeline.transaction import Found, Sharing, Transaction
from proxy.rules.names import AUTHORIZATION, CONDITIONAL, COOKIE
from proxy.rules.ranges import asked_range
from proxy.rules.reasons import Reason
from proxy.rules.reuse import ERROR_STATUSES, Verdict, judge, usable_on_error
from proxy.rules.vary import variant_of, vary_names
from proxy.stores.large import BodyLost, Cursor
from proxy.upstream.errors import OriginError

PATIENCE = 1.5
"""A waiter's deadline, in origin timeouts. It is reached only if the origin dribbles its head."""


async def lead(
    context: Context, fetch: Fetch, transaction: Transaction, found: Found, reader: Reader
) -> Answer | Outcome:
    """`reader` is one of the fetch's body. It is closed unless the answer needs it."""
    answer = None
    try:
        arrived = await _head_of(context, fetch, transaction, with_deadline=transaction.outwaited)
        arrived = arrived or OriginError("timeout", "the origin's response took too long")
        if answer := _stale_instead(context, arrived, transaction, found):
            return answer
        if isinstance(arrived, OriginError):
            return "error", responses.origin_failure(arrived, found.forward_reason)
        result, status = leaders_status(transaction, arrived, found)
        if (
            transaction.traits & CONDITIONAL
            or transaction.request.method == b"HEAD"
            or fetch.only_source
        ):
            fetch.outlives_readers = True
        answer = _answer(result, status, transaction, fetch, arrived, reader)
        return answer
    finally:
        if answer is None or answer.body is not reader:
            reader.close()


async def wait_for(
    context: Context, coalescer: Coalescer, fetch: Fetch, transaction: Transaction, found: Found
) -> Answer | Outcome | None:
    """None if the request may not have what came. Its `sharing` then says what is left to try."""
    reader, answer = fetch.body.reader(), None
    try:
        arrived = await _head_of(context, fetch, transaction, with_deadline=True)
        if arrived is None:
            coalescer.unlist(fetch)
            transaction.outwaited = True
        elif answer := _stale_instead(context, arrived, transaction, found):
            return answer
        elif isinstance(arrived, OriginError):
            if _shares_fate(arrived, transaction, fetch.transaction):
                return "error", responses.origin_failure(arrived, found.forward_reason)
        elif _may_have(arrived, transaction):
            status = found.forward_reason + b"; collapsed"
            answer = _answer("miss", status, transaction, fetch, arrived, reader)
            if not await _is_still_stored(transaction, fetch, answer):
                answer, transaction.sharing = None, Sharing.ALONE
                return None
            if not is_far_ahead(transaction, answer):
                context.catalog.shared(fetch.ticket)
                context.counters.collapsed += not transaction.version
                transaction.record.cause = "collapsed"
            return answer
        _narrow_sharing(transaction, fetch.transaction, arrived)
        return None
    finally:
        if answer is None or answer.body is not reader:
            reader.close()


def is_far_ahead(transaction: Transaction, answer: Answer) -> bool:
    """Whether the request's range would have to wait long for the bytes before it."""
    fetch = answer.fetch
    if fetch is None or fetch.only_source or fetch.body.ended or transaction.as_sent:
        return False
    if transaction.traits & AUTHORIZATION:  # It can have no slices.
        return False
    asked = asked_range(transaction.request.fields) if transaction.traits & CONDITIONAL else None
    if asked is None or answer.status != 200:
        return False
    if answer.size is None:  # Only its end would tell what the range is a part of.
        return answer.entry is not None and transaction.request.method == b"GET"
    wanted = answer.bytes_wanted(transaction)
    return bool(wanted) and wanted.start > fetch.body.size + SLICE


async def _is_still_stored(transaction: Transaction, fetch: Fetch, answer: Answer) -> bool:
    """Whether the store has what a waiter must read back from it."""
    body = fetch.body
    if body.written is None:
        return True
    wanted = range(body.start) if answer.size is None else answer.bytes_wanted(transaction)
    wanted = transaction.wanted_of_slice or wanted
    if not (span := range(wanted.start, min(wanted.stop, body.start, body.written.size))):
        return True
    cursor = Cursor(body.written.retain(), body.buffers.backlog)
    try:
        await cursor.prepare(span)
    except BodyLost:
        return False
    finally:
        cursor.close()
    return True


async def _head_of(
    context: Context, fetch: Fetch, transaction: Transaction, with_deadline: bool
) -> Fetched | OriginError | None:
    """None if the deadline came first."""
    if fetch.outcome is None and not with_deadline:
        await fetch.decided.wait(context.loop)
    elif fetch.outcome is None:
        deadline = PATIENCE * transaction.route.timeouts.head
        await asyncio.wait([fetch.decided.wait(context.loop)], timeout=deadline)
    return fetch.outcome


def _stale_instead(
    context: Context, arrived: Fetched | OriginError, transaction: Transaction, found: Found
) -> Answer | None:
    """RFC 5861 §4"""
    entry = found.entry
    if arrived.status not in ERROR_STATUSES or entry is None or found.body is None:
        return None
    now = context.clock.now()
    if not context.catalog.holds(entry.key, entry.stamp):
        return None
    if not usable_on_error(entry.freshness, transaction.wants, now):
        return None
    context.catalog.hit(entry)
    said = b"; fwd-status=%d" % arrived.status if isinstance(arrived, Fetched) else b""
    status = found.forward_reason + said + b"; detail=stale-if-error"
    return from_entry("stale", transaction, found, now, status)


def leaders_status(transaction: Transaction, fetched: Fetched, found: Found) -> tuple[str, bytes]:
    """The leader's result for the metrics, and its `Cache-Status`. It notes a bypass's cause."""
    result, status, reason = "miss", found.forward_reason, fetched.not_stored
    if fetched.validated:
        result, status = "revalidated", status + b"; fwd-status=304"
    if reason is None:
        return result, status + b"; stored"
    if reason is not Reason.DECLINED:
        result, transaction.record.cause = "bypass", reason
        transaction.record.cache_control = fetched.fields.values.get(b"cache-control")
    return result, status + b"; detail=" + reason.encode()


def _may_have(fetched: Fetched, transaction: Transaction) -> bool:
    """Whether a waiter could have had this response from the cache, had it been stored in time."""
    entry = fetched.entry
    if entry is None or not (
        fetched.can_be_joined and entry.suits(transaction.request.fields, transaction.traits)
    ):
        return False
    fresh = entry.freshness
    return (
        fresh.has_lifetime and judge(fresh, transaction.wants, transaction.began) is Verdict.FRESH
    )


def _shares_fate(error: OriginError, transaction: Transaction, leader: Transaction) -> bool:
    """A failure that may be due to the leader's own request is not a waiter's."""
    anonymous = not (transaction.traits | leader.traits) & COOKIE
    return error.unsent or (error.kind == "timeout" and anonymous)


def _narrow_sharing(
    transaction: Transaction, leader: Transaction, arrived: Fetched | OriginError | None
) -> None:
    """A waiter tries once more to share if it differs from the leader in a way that may matter.

    Otherwise it would only get the same again, so the waiters go to the origin side by side.
    """
    ours, theirs = transaction.request.fields, leader.request.fields
    differs = arrived is None or theirs.values.get(b"cookie") not in (
        None,
        ours.values.get(b"cookie"),
    )
    if isinstance(arrived, Fetched) and arrived.speaks_for_url:
        transaction.vary = vary_names(arrived.fields)
        differs |= variant_of(transaction.vary, ours) != variant_of(transaction.vary, theirs)
    again = differs and transaction.sharing is Sharing.WITH_ANY
    transaction.sharing = Sharing.WITH_ALIKE if again else Sharing.ALONE


def _answer(
    result: str,
    parameters: bytes,
    transaction: Transaction,
    fetch: Fetch,
    fetched: Fetched,
    reader: Reader,
) -> Answer:
    transaction.record.entry, whole = fetched.entry, fetched.whole
    return Answer(
        result,
        fetched.status,
        fetched.head,
        responses.cache_status(parameters),
        reader if whole is None else whole,
        fetched.length,
        fetched.entry,
        fetched.part,
        fetch if whole is None else None,
        fetched.not_stored,
        fetched.original,
    )
