"""The pipeline's first question: what does the cache have for this request?"""

from policies.keys import key_of
from proxy.catalog.table import EntryTable
from proxy.pipeline.context import Context
from proxy.pipeline.responding.answers import bytes_wanted
from proxy.pipeline.transaction import SERVABLE, Cached, Found, Transaction
from proxy.rules.cors import suits_any_origin
from proxy.rules.names import FOR_ORIGIN
from proxy.rules.reasons import Reason
from proxy.rules.reuse import Verdict, judge, usable_on_error
from proxy.rules.urls import marked_url
from proxy.rules.vary import variant_of
from proxy.stores.entry import Entry
from proxy.stores.large import Cursor

MAX_SUCCESSORS = 4
_STATES = {
    Verdict.FRESH: Cached.FRESH,
    Verdict.STALE_ACCEPTED: Cached.STALE_ACCEPTED,
    Verdict.REVALIDATE_BEHIND: Cached.STALE_WHILE_REVALIDATE,
    Verdict.STALE: Cached.STALE,
    Verdict.REFUSED: Cached.RELOADED,
}


def cross_origin_url(table: EntryTable, url: bytes) -> bytes:
    """Requests with an `Origin` have entries of their own, unless the usual one suits them."""
    own = marked_url(url, b"cors")
    usual = table.of_url(url) if table.at(own) is None else []
    return url if usual and suits_any_origin(usual[0].vary, usual[0].head) else own


async def look_up(context: Context, transaction: Transaction) -> Found:
    """The caller must close what is found."""
    entry = _find(context, transaction)
    if entry is None and context.catalog.store.taking_stock:
        await context.catalog.recall(transaction.url, transaction.request.fields)
        entry, transaction.vary = (
            _find(context, transaction),
            context.catalog.table.vary_names(transaction.url),
        )
    if entry is None:
        return Found(Cached.OTHER_VARIANTS if transaction.vary else Cached.NOTHING)
    found = await _judged(context, transaction, entry)
    for _ in range(MAX_SUCCESSORS):  # It may have been replaced while it was being read.
        if found.state in SERVABLE or context.catalog.holds(entry.key, entry.stamp):
            break
        if (entry := _find(context, transaction)) is None:
            break
        found.close()
        found = await _judged(context, transaction, entry)
    return found


async def _judged(context: Context, transaction: Transaction, entry: Entry) -> Found:
    if transaction.trusts_from and entry.freshness.born < transaction.trusts_from:
        return Found(Cached.IN_DOUBT)
    for_origin = 0 if transaction.route.check_access else FOR_ORIGIN
    if transaction.traits & (entry.refused_traits | for_origin):
        return Found(Cached.OFF_LIMITS)
    now = context.clock.now()
    state = _STATES[judge(entry.freshness, transaction.wants, now)]
    if transaction.route.check_access:  # Only the origin's 304 will do, whatever a clock says.
        state = Cached.STALE
    elif transaction.version:  # Another slice has shown that it is current (RFC 9111 §3.4).
        if entry.version != transaction.version:
            return Found(Cached.OFF_LIMITS)
        state = Cached.FRESH
    if (
        state in SERVABLE
        or entry.has_validator
        or usable_on_error(entry.freshness, transaction.wants, now)
    ):
        body = await _read_body(context, transaction, entry, state)
        return Found(Cached.UNREADABLE) if body is None else Found(state, entry, body)
    context.catalog.drop_if_dead(entry, now)
    return Found(state, entry)


def cause_of_miss(context: Context, transaction: Transaction, found: Found) -> str:
    """One of `counters.MISS_CAUSES`. The response may yet turn out to have a weightier one."""
    state, departures = found.state, context.catalog.departures
    if state is Cached.NOTHING:
        return departures.cause_of(key_of(transaction.url))
    if state is Cached.OTHER_VARIANTS:
        variant = variant_of(transaction.vary, transaction.request.fields)
        cause = departures.cause_of(key_of(transaction.url + variant))
        return "variant" if cause == "first-sight" else cause
    if found.entry is not None and transaction.route.check_access:
        return "access-check"
    if state is Cached.STALE:
        return Reason.PURGED if found.entry and found.entry.softly_purged else "expired"
    if state is Cached.IN_DOUBT:
        return "out-of-touch"
    if state is Cached.UNREADABLE:
        return "vanished"
    return "reload" if state is Cached.RELOADED or transaction.traits & FOR_ORIGIN else "variant"


def _find(context: Context, transaction: Transaction) -> Entry | None:
    catalog, fields = context.catalog, transaction.request.fields
    entry = catalog.table.find(transaction.url, fields)
    if entry is None and transaction.offered_codings and b"accept-encoding" in transaction.vary:
        # It may have been stored before the field was normalised, or by the first release.
        as_sent = fields.changed({b"accept-encoding": transaction.offered_codings})
        entry = catalog.table.find(transaction.url, as_sent)
    if entry is not None and entry.rules != transaction.route.rules and not catalog.recheck(entry):
        transaction.vary = catalog.table.vary_names(transaction.url)
        return None
    return entry


async def _read_body(
    context: Context, transaction: Transaction, entry: Entry, state: Cached
) -> bytes | Cursor | None:
    bodies = context.catalog.bodies
    if not entry.is_large:
        return await bodies.whole(entry)
    # A large body that may be validated is opened in the store, where a 304 will leave it.
    at_once = state is Cached.FRESH and bodies.goes_whole(entry)
    if at_once and (body := bodies.at_hand(entry)) is not None:
        return body
    if entry.original is not None:  # Any range is cut from the decompressed body.
        return await bodies.open(entry, range(entry.size))
    span = transaction.wanted_of_slice or bytes_wanted(
        transaction.request, entry.status, entry.head, entry.size, transaction.route.compress
    )
    if span.start >= entry.size or not span:
        span = range(1)
    return await bodies.open(entry, span)
