"""The one owner of what is cached.

Theory of operation. Others may read the table, and report what they have seen; every change is
decided here. A fetch changes the cache through a ticket, in up to four steps:

1. `take_ticket`, before the request is sent. The oracle is asked meanwhile.
2. `claim`, once the response is known to be storable and its size is known. Or `outdate`, if it
   cannot be stored, and shows that what is stored is no longer right.
3. `commit`, once the body is whole. A large one needs `make_way` for each piece before that.
4. `hand_back`, always, however the fetch ended.

Steps 2 and 3 refuse a ticket that a purge or a newer response has overtaken. Each check and the
change that it allows happen without yielding to the event loop, so no race can come between them.
"""

import asyncio
from collections.abc import Callable

from oracle_service.client import Counts, OracleClient
from oracle_service.telemetry import Curve
from policies.cache import Cache
from policies.keys import Key, key_of
from proxy.catalog.admission import Admission
from proxy.catalog.bodies import Bodies
from proxy.catalog.comparison import WARM_STORE, Comparison
from proxy.catalog.departures import BY_THE_POLICY
from proxy.catalog.oracle_call import OracleCall
from proxy.catalog.purger import PURGE_STEP, Purger
from proxy.catalog.table import EntryTable
from proxy.catalog.tickets import Ticket, Tickets
from proxy.clock import Clock
from proxy.limits import Buffers
from proxy.rules.fields import Fields
from proxy.rules.reasons import Reason
from proxy.rules.tags import tags_of
from proxy.rules.urls import object_and_slice, url_parts
from proxy.rules.vary import Names, variant_of
from proxy.stores.entry import Entry
from proxy.stores.large import BodyLost, Writer
from proxy.stores.purged import PurgedNames
from proxy.stores.store import Store

MAX_VARIES_SEEN = 8
_SMALL_SIZES = tuple(range(2**14))
"""Entries of one size share its `int`. Where there are millions of them, most are this small."""

Reviser = Callable[[Entry], Entry | None]
"""Gives an entry as the routes now in force would have it, or None if they forbid it."""


class Catalog:
    def __init__(
        self,
        cache: Cache,
        store: Store,
        oracle: OracleClient,
        clock: Clock,
        buffers: Buffers,
        tier_size: int,
    ) -> None:
        self.cache = cache
        self.store = store
        self.table = EntryTable(store.kept_until)
        self.tickets = Tickets()
        self.misses = 0
        """Accesses whose key the policy did not hold."""
        self.refetches = 0
        """Those of them that no policy could have avoided, since the key was purged or expired."""
        self.curve = Curve()
        self._revise: Reviser = lambda entry: entry
        self.bodies = Bodies(self.table, store, buffers.backlog, tier_size)
        self._admission = Admission(self.table, cache, store, self.bodies.tier, buffers)
        self.make_way, self.room_without_claim = (
            self._admission.make_way,
            self._admission.room_without_claim,
        )
        self._varies_seen: set[Names] = {(), (b"accept-encoding",)}
        """What the adopted entries vary on, and so may those that are yet to be adopted."""
        self.removals = self._admission.removals
        self.departures = self._admission.departures
        self._oracle = oracle
        self._clock = clock
        self._purger = Purger(self.table, self._admission, self.tickets, store, clock)
        self.purge, self.invalidate = self._purger.purge, self._purger.invalidate
        self._policy_hit = cache.hit
        self.comparison = Comparison(cache, self.table, self._admission, store, oracle)
        oracle.calls.on_unclaimed, oracle.feed.counts = cache.hear_late, self.counts
        self._in_bytes = cache.capacity.in_bytes
        self._charged_per_request = getattr(cache.policy, "charged_per_request", False)
        self._describes = oracle.feed.time_of is not None
        self._feed_key, self._feed_size = oracle.feed.keys.append, oracle.feed.sizes.append

    def counts(self) -> Counts:
        oracle = self._oracle
        queries = oracle.feed.accesses if self._charged_per_request else oracle.keys_asked
        return Counts(self.misses, self.refetches, self.cache.evictions, queries)

    # Requests that the cache answers.

    def holds(self, key: Key, stamp: int) -> bool:
        return self.table.holds(key, stamp)

    def hit(self, entry: Entry) -> None:
        """`entry` answered a request. It may have left while its body was being read."""
        key = entry.key
        entry.uses += 1
        if key in self.cache.weights:
            self._policy_hit(key)
        self._feed_key(key)
        self._feed_size(entry.size + entry.surcharge if self._in_bytes else entry.size)
        if self._describes:
            self._describe(entry)

    async def recall(self, url: bytes, request: Fields) -> None:
        """While the store takes stock, have it look now for what this request could be served."""
        variants = (variant_of(vary, request) for vary in self._varies_seen)
        await self.store.recall([key_of(url + variant) for variant in variants])

    def drop_if_dead(self, entry: Entry, now: float) -> None:
        if not entry.has_validator and now >= entry.freshness.usable_until:
            self._admission.remove(entry, "expired")

    def drop(self, entry: Entry) -> None:
        """The origin has shown that it no longer gives this response."""
        self._admission.remove(entry, "replaced")

    def drop_slices(self, url: bytes, request: Fields, version: bytes) -> None:
        """The origin has shown that it no longer has this version of the object."""
        known = self.table.sliced.find(url, request)
        if known is not None and known.version == version:
            for entry in list(known.slices.values()):
                self._admission.remove(entry, "replaced")

    # Fetches.

    def take_ticket(self, url: bytes, likely_key: Key | None) -> Ticket:
        """`likely_key` is None if the response is unlikely to be stored."""
        ticket = self.tickets.take(url, OracleCall(self.cache, self._oracle))
        if self._purger.under_way:
            self._purger.hasten(url)
        if likely_key is not None and self.store.available:
            ticket.oracle_call.begin(likely_key)
        return ticket

    def take_late_ticket(self, url: bytes, purges_then: int, may_have_rival: bool) -> Ticket:
        """For a request that was sent without one, when `tickets.purges` was `purges_then`.

        Its response is stored only if nothing can have overtaken it.
        """
        may_have_rival |= self.tickets.is_racing(url) or bool(self.table.of_url(url))
        ticket = self.take_ticket(url, None)
        ticket.is_overtaken = may_have_rival or purges_then != self.tickets.purges
        return ticket

    def widen(self, ticket: Ticket) -> None:
        """It asked for a slice, and the origin has answered for the whole object."""
        ticket.url = object_and_slice(ticket.url)[0]

    def why_not(self, ticket: Ticket, entry: Entry) -> Reason | None:
        """What already rules out storing `entry`, whatever the policy would say."""
        void = self.tickets.why_void(ticket, entry.vary, entry.variant, entry.tags, entry.version)
        return void or self.store.refusal(0 if entry.is_large else entry.size)

    async def claim(self, ticket: Ticket, entry: Entry, date: float) -> Reason | None:
        """Count the access, and have the policy make room. Says why `entry` will not be stored."""
        if reason := self.begin_claim(ticket, entry, date):
            return reason
        if (answer := ticket.oracle_call.answer) is not None:
            await answer
        return self.end_claim(ticket, entry)

    def begin_claim(self, ticket: Ticket, entry: Entry, date: float) -> Reason | None:
        """The half of `claim` before the wait for the oracle. It may be repeated."""
        ticket.date = date
        if reason := self.why_not(ticket, entry):
            return reason
        if entry.is_large and not self.store.could_hold(entry.size):
            return Reason.STORE_FULL
        if entry.size < len(_SMALL_SIZES):
            entry.size = _SMALL_SIZES[entry.size]
        entry.surcharge = self.store.surcharge(entry)
        ticket.oracle_call.begin(entry.key, entry.size + entry.surcharge)
        ticket.oracle_call.start_timeout()
        return None

    def end_claim(self, ticket: Ticket, entry: Entry) -> Reason | None:
        if ticket.oracle_call.asked and (reason := self.why_not(ticket, entry)):
            return reason
        waits = ticket.oracle_call.take_waits()
        self.tickets.answered(ticket, entry.vary, entry.variant, entry.version)
        if not self._admission.is_refresh(entry):
            self._count_miss(entry)
        admitted = self._admission.claim(ticket, entry, waits, self._clock.now())
        ticket.entry = entry
        self._feed(entry)
        for _ in range(ticket.sharers):
            self.shared(ticket)
        if admitted:
            return None
        if (previous := self.table.entries.get(entry.key)) is not None:
            self._admission.remove(previous, "replaced")
        return self._decline(entry)

    def commit(self, ticket: Ticket, body: bytes | Writer | Entry) -> Reason | None:
        """Store the response for which `claim` made room. Says why it was not stored after all.

        A large body is the one that a writer has finished, or the one that an entry has now.
        """
        entry = ticket.entry
        assert entry is not None
        if reason := self.why_not(ticket, entry):
            return reason
        if (len(body) if isinstance(body, bytes) else body.size) != entry.size:
            raise BodyLost("the body is not of the length that it would be stored under")
        gone = isinstance(body, Entry) and body.body_id not in self.store.holders
        if gone or not self._admission.has_claim(ticket):
            return Reason.DECLINED
        if isinstance(body, Writer):
            body.committed = True
        if not isinstance(body, bytes):
            entry.body_id, body = body.body_id, b""
        self._admission.commit(ticket, entry, body, self._clock.now())
        return None

    def store_whole(self, ticket: Ticket, entry: Entry, body: bytes) -> Reason | None:
        """`end_claim` and `commit`, for a small body that is at hand."""
        if ticket.race.open_tickets > 1 or ticket.sharers or not self._admission.is_new(entry.key):
            return self.end_claim(ticket, entry) or self.commit(ticket, body)
        call = ticket.oracle_call
        if call.asked and (reason := self.why_not(ticket, entry)):
            return reason
        self._count_miss(entry)
        asked, waits, now = call.asked or (), call.take_waits(), self._clock.now()
        admitted = self._admission.admit_new(entry, body, asked, waits, now)
        self._feed(entry)
        return None if admitted else self._decline(entry)

    def outdate(
        self, ticket: Ticket, vary: Names, variant: bytes, version: bytes, old: Entry | None
    ) -> None:
        """The response is not stored, yet it takes the place of `old` and of earlier fetches."""
        if self.tickets.why_void(ticket, vary, variant, version=version) is None:
            self.tickets.answered(ticket, vary, variant, version)
            url = object_and_slice(ticket.url)[0]
            for entry in self.table.sliced.contradicted_by(url, vary, variant, version):
                self._admission.remove(entry, "replaced")
        if old is not None:
            self._admission.remove(old, "replaced")

    def could_outdate(self, ticket: Ticket) -> bool:
        """False if `outdate` would have no other fetch and no slice to act on."""
        return ticket.race.open_tickets > 1 or object_and_slice(ticket.url)[0] in self.table.sliced

    def withdraw(self, url: bytes, request: Fields, vary: Names, ticket: Ticket | None) -> None:
        """The origin has said that it has no such page, in a response that varies on `vary`."""
        if set(vary) <= {b"accept-encoding"}:  # Otherwise a fetch may be for another variant.
            self.tickets.withdrawn(url, ticket)
        for entry in self.table.withdrawn_by(url, request, vary):
            self._admission.remove(entry, "replaced")

    def shared(self, ticket: Ticket) -> None:
        """The response has also answered a request that joined its fetch."""
        if ticket.entry is None:
            ticket.sharers += 1
            return
        if ticket.entry.key not in self.cache.weights:
            self._count_miss(ticket.entry)
        self.hit(ticket.entry)

    def hand_back(self, ticket: Ticket) -> None:
        ticket.oracle_call.close()
        self._admission.release(ticket)
        self.tickets.hand_back(ticket)

    # New routes.

    def follow(self, revise: Reviser) -> None:
        self._revise = revise

    def recheck(self, entry: Entry) -> bool:
        """Hold an entry to the routes now in force. False if it is gone."""
        if not self.holds(entry.key, entry.stamp):
            return False
        revised = self._revise(entry)
        if revised is None:
            self._admission.remove(entry, "rules")
        elif revised is not entry:
            self.table.retime(entry, revised.freshness)
            entry.rules, entry.refused_traits = revised.rules, revised.refused_traits
        return revised is not None

    async def recheck_all(self) -> None:
        """Requests do not wait for this: each rechecks the entry that it finds."""
        for shard in self.table.entries.shards:
            for count, entry in enumerate(list(shard.values())):
                if count % PURGE_STEP == 0:
                    await asyncio.sleep(0)
                self.recheck(entry)

    # What the store reports.

    def has_key(self, key: Key) -> bool:
        return key in self.table.entries

    def purged_so_far(self) -> PurgedNames:
        return self._purger.log.names()

    def adopt(self, entry: Entry) -> None:
        # The first release stored no tags, and later ones none from Cache-Tags and its like.
        if not entry.rules or b"-tags:" in entry.head.lower():
            entry.tags = tuple(dict.fromkeys(tags_of(Fields.of_head(entry.head)) + entry.tags))
        if not self._purger.log.allows(entry) or (revised := self._revise(entry)) is None:
            return
        entry = revised
        entry.freshness = entry.freshness.on_clock(self._clock.now(), self._clock.lead())
        rivals = [
            e for e in self.table.of_url(entry.url) if e.key == entry.key or e.vary != entry.vary
        ]
        rivals += self.table.outdated_by(entry)
        if len(self._varies_seen) < MAX_VARIES_SEEN:
            self._varies_seen.add(entry.vary)
        if all(rival.freshness.born < entry.freshness.born for rival in rivals):
            # A record does not say whether its request had a cookie.
            entry.freshness = entry.freshness.if_personal()
            self._admission.adopt(entry, self._clock.now())
            self.comparison.interrupt(WARM_STORE)

    def stock_taken(self) -> None:
        self._purger.log.close()
        self.comparison.stock_taken()

    def lost(self, entry: Entry) -> None:
        if self.holds(entry.key, entry.stamp):  # The store's copy may lack a later revision.
            self._admission.remove(self.table.entries[entry.key], "vanished")

    def evict(self, size: int) -> int:
        return self._admission.evict(size, self._clock.now())

    async def keep_only(self, is_stored: Callable[[Entry], bool]) -> None:
        for shard in self.table.entries.shards:
            for entry in [entry for entry in shard.values() if not is_stored(entry)]:
                self.lost(entry)
            if shard:
                await asyncio.sleep(0)

    def _decline(self, entry: Entry) -> Reason:
        self._admission.note_departure(entry, "declined")
        fits = self._admission.weight(entry) <= self.cache.capacity.amount
        return Reason.DECLINED if fits else Reason.TOO_LARGE

    def _count_miss(self, entry: Entry) -> None:
        self.misses += 1
        resized = entry.key in self.cache.weights
        self.refetches += resized or self.departures.cause_of(entry.key) not in BY_THE_POLICY
        self.curve.add(self._oracle.feed.accesses + 1, self.misses)

    def _feed(self, entry: Entry) -> None:
        self._feed_key(entry.key)
        self._feed_size(entry.charge if self._in_bytes else entry.size)
        if self._describes:
            self._describe(entry)

    def _describe(self, entry: Entry) -> None:
        self._oracle.feed.describe(url_parts(entry.url)[0])
