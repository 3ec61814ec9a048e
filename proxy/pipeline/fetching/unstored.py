"""What a response that is not stored means for what is."""

from proxy.catalog.tickets import Ticket
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.origin_request import Fetched
from proxy.pipeline.transaction import Transaction
from proxy.rules.fields import Fields
from proxy.rules.names import AUTHORIZATION, PERSONAL
from proxy.rules.ranges import version_of
from proxy.rules.reasons import Reason
from proxy.rules.vary import ONLY_CODING, variant_of, vary_names
from proxy.stores.entry import Entry

# With these reasons, a response says nothing of what other requests should get.
_INCONCLUSIVE = frozenset(
    {Reason.REQUEST_NO_STORE, Reason.AUTHORIZATION, Reason.COOKIE, Reason.PURGED, Reason.OVERTAKEN}
)
# These lie with us, and are no ground for dropping an entry that is still right.
_PRESSURE = frozenset({Reason.BUFFERS_FULL, Reason.STORE_FULL, Reason.STORE_UNAVAILABLE})


def report_unstored(
    context: Context, transaction: Transaction, ticket: Ticket, fetched: Fetched, old: Entry | None
) -> None:
    """`fetched` has its reason. `old` is the entry that the request had found."""
    reason = fetched.not_stored
    assert reason is not None
    context.counters.not_stored(reason)
    if old is None and not context.catalog.could_outdate(ticket):
        return
    if transaction.traits & AUTHORIZATION or not fetched.speaks_for_url:
        return
    if reason in _INCONCLUSIVE:
        # Or a stale page would stay in use for as long as visitors with cookies refresh it.
        is_other = reason is Reason.COOKIE and not fetched.validated
        is_stale = old is not None and old.freshness.expires <= transaction.began
        if old and is_stale and (is_other or old.status != fetched.status):
            context.catalog.drop(old)
        return
    version = version_of(fetched.fields)
    if reason in _PRESSURE and old and (fetched.validated or _has_version(old, version)):
        return
    if old is not None or not transaction.traits & PERSONAL:
        # What the stored variants vary on tells which of them this response is instead of.
        has_variants = transaction.vary not in ((), ONLY_CODING)
        vary = transaction.vary if has_variants else vary_names(fetched.fields)
        variant = variant_of(vary, transaction.request.fields)
        context.catalog.outdate(ticket, vary, variant, version, old)


def _has_version(entry: Entry, version: bytes) -> bool:
    return bool(version) and version == version_of(Fields.of_head(entry.head))
