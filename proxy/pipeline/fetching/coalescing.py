"""The fetches under way, and which of them a request may wait for."""

from collections.abc import Callable

from msgspec.structs import replace

from policies.keys import key_of
from proxy.limits import MAX_UNATTENDED, MAX_WAITERS
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.fetch import Fetch
from proxy.pipeline.fetching.origin_request import Fetched
from proxy.pipeline.fetching.phases import Phase
from proxy.pipeline.fetching.unshared import LASTING, UnsharedUrls
from proxy.pipeline.transaction import Found, Sharing, Transaction
from proxy.rules.names import AUTHORIZATION, CONDITIONAL, COOKIE, FOR_ORIGIN
from proxy.rules.ranges import asked_range
from proxy.rules.validation import CLIENT_CONDITIONS, has_own_copy
from proxy.rules.vary import variant_of, vary_names

_Name = tuple[bytes, bytes, int]
"""A URL, a variant, and whether the request has a cookie."""


class Coalescer:
    def __init__(self, context: Context) -> None:
        self.fetches: set[Fetch] = set()
        self.short_fetches: dict[bytes, Callable[[], None]] = {}
        """By URL, for those that could be shared: what turns one into a `Fetch`."""
        self._context = context
        self._unattended: set[Fetch] = set()
        self._joinable: dict[_Name, Fetch] = {}
        self._names: dict[Fetch, _Name] = {}
        self.unshared = UnsharedUrls()

    def find(self, transaction: Transaction, found: Found) -> Fetch | None:
        """A fetch whose response may well answer `transaction` too."""
        if (hand_over := self.short_fetches.get(transaction.url)) is not None:
            hand_over()
        if not self._joinable or not self._may_share(transaction, found):
            return None
        variant, cookie = (
            variant_of(transaction.vary, transaction.request.fields),
            transaction.traits & COOKIE,
        )
        kinds = (cookie, cookie ^ COOKIE) if transaction.sharing is Sharing.WITH_ANY else (cookie,)
        for kind in kinds:
            fetch = self._joinable.get((transaction.url, variant, kind))
            if fetch is not None and self._is_open(fetch, transaction):
                return fetch
        return None

    def start(self, transaction: Transaction, found: Found) -> Fetch:
        if transaction.traits & CONDITIONAL:
            transaction.as_sent = transaction.as_sent or self._goes_as_sent(transaction, found)
        if transaction.request.method != b"GET":
            transaction = replace(transaction, request=replace(transaction.request, method=b"GET"))
        variant = None
        if self._may_share(transaction, found):
            variant = variant_of(transaction.vary, transaction.request.fields)
        return self._launch(transaction, found, variant)

    def refresh_behind(self, transaction: Transaction, found: Found) -> None:
        """Revalidate an entry that has just been served stale, unless that is under way."""
        assert found.entry is not None
        is_plain = transaction.request.method == b"GET" and not transaction.traits & CONDITIONAL
        if transaction.traits & AUTHORIZATION and not is_plain:
            return  # Its credentials may be valid only for the request that it was.
        url, variant = transaction.url, found.entry.variant
        under_way = any((url, variant, kind) in self._joinable for kind in (0, COOKIE))
        if under_way or len(self._unattended) >= MAX_UNATTENDED:
            return
        if self._context.catalog.holds(found.entry.key, found.entry.stamp):
            fields = transaction.request.fields.without(CLIENT_CONDITIONS | {b"cache-control"})
            request = replace(transaction.request, method=b"GET", fields=fields, interim=None)
            behind = replace(
                transaction, request=request, record=replace(transaction.record), as_sent=False
            )
            fetch = self._launch(behind, found, variant)
            fetch.outlives_readers = True
            self._unattended.add(fetch)

    def may_go_on_alone(self, fetch: Fetch) -> bool:
        """No client waits for it, so the limit on connections does not bound such fetches."""
        if len(self._unattended) < MAX_UNATTENDED:
            self._unattended.add(fetch)
        return fetch in self._unattended

    def is_worth_finishing(self, fetch: Fetch) -> bool:
        """Whether later requests may be served its response, and none waits for its connection."""
        asked = fetch.transaction
        is_reload = asked.wants.keys() & {b"no-cache", b"no-store"} == {b"no-cache"}
        is_reload = is_reload and not (asked.traits & AUTHORIZATION or self._is_never_shared(asked))
        origin = self._context.origin_of(asked.route)
        return (fetch in self._names or is_reload) and not origin.gate.queued

    def relist(self, fetch: Fetch) -> Fetch | None:
        """Its URL has changed. If another fetch has that one, and has had its head, return it."""
        listed = self._names.get(fetch)
        self.unlist(fetch)
        if listed is None:
            return None
        name = (fetch.transaction.url, *listed[1:])
        rival = self._joinable.get(name)
        if (
            rival is not None
            and rival.phase is not Phase.ASKING
            and self._is_open(rival, fetch.transaction)
        ):
            return rival
        self._names[fetch], self._joinable[name] = name, fetch
        return None

    def unlist(self, fetch: Fetch) -> None:
        name = self._names.pop(fetch, None)
        if name is not None and self._joinable.get(name) is fetch:
            del self._joinable[name]

    def cancel(self) -> None:
        for fetch in list(self.fetches):
            fetch.cancel()

    def _is_open(self, fetch: Fetch, transaction: Transaction) -> bool:
        tickets, variant = self._context.catalog.tickets, self._names[fetch][1]
        vary = transaction.vary
        if not vary and (vary := self.unshared.vary_names(transaction.url)):
            # An unshared response for another variant has not overtaken this fetch.
            variant = variant_of(vary, fetch.transaction.request.fields)
        return (
            len(fetch.body.readers) < MAX_WAITERS
            and fetch.transaction.began >= transaction.trusts_from
            and fetch.transaction.route.rules == transaction.route.rules
            and not tickets.why_void(fetch.ticket, vary, variant, fetch.tags)
        )

    def _goes_as_sent(self, transaction: Transaction, found: Found) -> bool:
        """Whether the origin gets the request's own range and conditions, and none of ours."""
        fields = transaction.request.fields
        if transaction.route.check_access:
            return found.entry is None or has_own_copy(fields)
        if transaction.traits & AUTHORIZATION:  # A signature may cover them.
            return True
        if found.entry is not None and found.entry.has_validator:
            return False
        # The whole response is unlikely to be stored, or is more than we can cut up.
        if transaction.traits & FOR_ORIGIN or b"no-store" in transaction.wants:
            return True
        several_ranges = b"," in fields.values.get(b"range", b"") and not asked_range(fields)
        return several_ranges or self._is_never_shared(transaction)

    def _may_share(self, transaction: Transaction, found: Found) -> bool:
        if transaction.sharing is Sharing.ALONE or transaction.as_sent:
            return False
        if found.entry is not None and not found.entry.freshness.has_lifetime:
            return False  # Each use needs a validation of its own.
        return not self._is_never_shared(transaction)

    def _is_never_shared(self, transaction: Transaction) -> bool:
        url, fields = transaction.url, transaction.request.fields
        return self.unshared.find(url, fields, transaction.began) is not None

    def _launch(self, transaction: Transaction, found: Found, variant: bytes | None) -> Fetch:
        """With a `variant`, requests for it may join."""
        # What answers a request for a slice may be the whole object, under another key.
        likely_key = None
        if variant is not None and transaction.slice_number is None:
            likely_key = key_of(transaction.url + variant)
        ticket = self._context.catalog.take_ticket(transaction.url, likely_key)
        return self.enlist(Fetch(self._context, transaction, found, ticket, self), variant)

    def has_fetch_for(self, url: bytes) -> bool:
        """One that a request could join, if nothing is known of the URL's variants."""
        joinable = self._joinable
        return (
            url in self.short_fetches or (url, b"", 0) in joinable or (url, b"", COOKIE) in joinable
        )

    def enlist(self, fetch: Fetch, variant: bytes | None) -> Fetch:
        transaction = fetch.transaction
        self.fetches.add(fetch)
        if variant is not None:
            self._names[fetch] = name = (transaction.url, variant, transaction.traits & COOKIE)
            self._joinable[name] = fetch
        return fetch

    def ended(self, fetch: Fetch) -> None:
        self.unlist(fetch)
        self.fetches.remove(fetch)
        self._unattended.discard(fetch)

    def note_sharing(self, transaction: Transaction, fetched: Fetched) -> None:
        """Remember whether the response to a request like `transaction` could be shared."""
        if transaction.traits & AUTHORIZATION or not fetched.speaks_for_url:
            return
        url, request = transaction.url, transaction.request.fields
        if fetched.not_stored in LASTING:
            vary = tuple(sorted({*vary_names(fetched.fields), *transaction.vary}))
            self.unshared.note(url, request, vary, transaction.began)
        elif fetched.entry is not None:
            self.unshared.forget(url, request)
