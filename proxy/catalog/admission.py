"""Keeps the entry table, the policy and the store in step. No method here yields.

The policy decides on a response as soon as its size is known, so that the client can be told. The
body may then still fail, and that must not cost the cache its contents. So a *claim* takes room in
the policy only, and its victims are *condemned*: they stay in the table and are still served. They
go when the body is committed, and are taken back if it never is. Only a large body, which takes
its place in the store as it arrives, can make them go sooner.

The policy holds a key exactly if the key is claimed, or is in the table and not condemned.
"""

from collections.abc import Iterable, Sequence

from policies.cache import Cache
from policies.keys import Key, key_of
from proxy.catalog.departures import Departures
from proxy.catalog.table import EntryTable
from proxy.catalog.tickets import Ticket
from proxy.limits import MAX_OBJECT_IN_MEMORY, SLICE, Buffers, metadata_limit
from proxy.stores.entry import Entry
from proxy.stores.store import Store
from proxy.stores.tier import MemoryTier

REMOVAL_CAUSES = {
    "expired": "expired",
    "purged": "purged",
    "invalidated": "purged",
    "replaced": "expired",
    "vanished": "vanished",
    "variants": "variant",
    "rules": "rules",
}
"""Each way to leave but eviction, and the cause that is given for the key's next miss."""
UNCLAIMED_SHARE = 16
"""Large bodies with no claim may exceed a disk's capacity by one part in so many."""


class Admission:
    def __init__(
        self, table: EntryTable, cache: Cache, store: Store, tier: MemoryTier, buffers: Buffers
    ) -> None:
        self.removals = dict.fromkeys(REMOVAL_CAUSES, 0)
        self.departures = Departures()
        self._table = table
        self._cache, self._in_bytes = cache, cache.capacity.in_bytes
        self._store = store
        self._claims: dict[Key, Ticket] = {}
        self._condemned: dict[Key, Entry] = {}
        self._stored_bytes = 0
        self._max_metadata = metadata_limit(cache.policy.context.max_keys)
        self._tier, self._buffers = tier, buffers
        self._arriving: dict[Ticket, int] = {}
        """The bytes of each large body that is being written."""

    def weight(self, entry: Entry) -> int:
        return (entry.size + entry.surcharge or 1) if self._in_bytes else 1

    def is_refresh(self, entry: Entry) -> bool:
        """To the policy, a new response of the same weight is the same object."""
        return self._cache.weights.get(entry.key) == self.weight(entry)

    def claim(self, ticket: Ticket, entry: Entry, waits: Sequence[float], now: float) -> bool:
        """False if `entry` is larger than the cache, or the policy declines it."""
        cache, key, asked = self._cache, entry.key, ticket.oracle_call.asked or ()
        if self.is_refresh(entry):
            cache.hit(key)
            cache.hear_late(asked, waits)
        else:
            if key in cache.weights:
                cache.remove(key)
                self._condemn(key, ticket)
            self._clear_dead_weight(self.weight(entry), now)
            for victim in cache.admit(key, entry.charge, asked, waits):
                self._condemn(victim, ticket)
        if key in cache.weights:
            self._claims[key] = ticket
        return key in cache.weights

    def claimed_keys(self) -> Iterable[Key]:
        return self._claims.keys()

    def has_claim(self, ticket: Ticket) -> bool:
        """A claim is lost if the policy evicts its key, or another fetch claims that key."""
        return ticket.entry is not None and self._claims.get(ticket.entry.key) is ticket

    def make_way(self, ticket: Ticket, size: int) -> bool:
        """For the first `size` bytes of a large body. False if there is no room for them."""
        self._arriving[ticket] = size
        if ticket.entry is None or not self.has_claim(ticket):
            unclaimed = sum(n for each, n in self._arriving.items() if not self.has_claim(each))
            if (lacking := unclaimed - self.room_without_claim()) > 0 and ticket.entry is None:
                self._evict_for_unknown_length(size, lacking)
            if not self._store.keeps_to_capacity:
                self._drop_condemned_while_overfull()
            return unclaimed <= self.room_without_claim()
        self._drop_condemned_while_overfull()
        previous = self._table.entries.get(ticket.entry.key)
        if previous is not None and self._is_overfull():
            self.remove(previous, "replaced")
        return True

    def room_without_claim(self) -> int:
        """For large bodies whose size is not known yet, or that the policy does not want."""
        cache = self._cache
        amount, free = (cache.capacity.amount, cache.free) if cache.capacity.in_bytes else (0, 0)
        if self._store.keeps_to_capacity and amount:
            return free + max(amount // UNCLAIMED_SHARE, min(amount, MAX_OBJECT_IN_MEMORY))
        return free + self._buffers.limit

    def commit(self, ticket: Ticket, entry: Entry, body: bytes, now: float) -> None:
        self._arriving.pop(ticket, None)
        self._store.put(entry, body)  # First, since it may take over the previous entry's body.
        if (previous := self._table.entries.get(entry.key)) is not None:
            self.removals["replaced"] += self.weight(previous) != self.weight(entry)
            self._drop(previous, "expired")
            entry.uses = previous.uses + 1
        for victim in ticket.victims:
            if self._condemned.get(victim.key) is victim:
                self._drop(victim)
        del self._claims[entry.key]
        self._link(entry, now)

    def is_new(self, key: Key) -> bool:
        return key not in self._cache.weights and key not in self._table.entries

    def admit_new(
        self, entry: Entry, body: bytes, asked: Sequence[Key], waits: Sequence[float], now: float
    ) -> bool:
        """`claim` and `commit` in one. Nothing can fail in between, so no victim is condemned."""
        self._clear_dead_weight(self.weight(entry), now)
        self._drop_victims(self._cache.admit(entry.key, entry.charge, asked, waits))
        if entry.key not in self._cache.weights:
            return False
        self._store.put(entry, body)
        self._link(entry, now)
        return True

    def release(self, ticket: Ticket) -> None:
        """Undo whatever is left of a claim."""
        cache = self._cache
        self._arriving.pop(ticket, None)
        if ticket.entry is not None and self.has_claim(ticket):
            key = ticket.entry.key
            del self._claims[key]
            if key in self._condemned or key not in self._table.entries:
                cache.remove(key)
        for victim in ticket.victims:
            if self._condemned.get(victim.key) is not victim:
                continue
            if victim.key not in cache.weights and cache.has_room(self.weight(victim)):
                del self._condemned[victim.key]
                cache.admit(victim.key, victim.charge)
            else:
                self._drop(victim)

    def adopt(self, entry: Entry, now: float) -> None:
        """Take in an entry whose body is in the store already, if the policy will have it."""
        if (previous := self._table.entries.get(entry.key)) is not None:
            self.remove(previous, "replaced")
        if entry.key in self._claims:
            return
        self._clear_dead_weight(self.weight(entry), now)
        self._drop_victims(self._cache.admit(entry.key, entry.charge))
        if entry.key in self._cache.weights:
            self._link(entry, now)

    def remove(self, entry: Entry, cause: str) -> bool:
        """False if it had gone already."""
        if not self._table.holds(entry.key, entry.stamp):
            return False
        if entry.key not in self._condemned and entry.key not in self._claims:
            self._cache.remove(entry.key)
        self._drop(entry, "purged" if entry.softly_purged else REMOVAL_CAUSES[cause])
        self.removals[cause] += 1
        return True

    def evict(self, size: int, now: float) -> int:
        """Free `size` bytes, or all that can be, whatever the capacity. Returns the bytes freed."""
        goal = (before := self._stored_bytes) - size
        while self._stored_bytes > max(0, goal) and self._evict_one(now):
            pass
        return before - self._stored_bytes

    def note_departure(self, entry: Entry, cause: str) -> None:
        self.departures.note(entry.key, cause)
        if entry.vary:  # Once all of its variants have left, only the URL is known of a miss.
            self.departures.note(key_of(entry.url), cause)

    def _evict_one(self, now: float) -> bool:
        """The least useful entry goes. False if there is none."""
        if dead := self._table.a_dead_one(now):
            self.remove(dead, "expired")
        elif self._condemned:
            self._drop(next(iter(self._condemned.values())))
        elif self._cache.weights:
            self._drop_victims(self._cache.evict_one(self._stand_in()))
        else:
            return False
        return True

    def _stand_in(self) -> Key:
        """A policy evicts only to admit some key. This is one that no URL has."""
        return key_of(b" %d" % self._cache.evictions)

    def _evict_for_unknown_length(self, size: int, lacking: int) -> None:
        """Or a full cache could never store it. It may be endless, so it gets half at most."""
        cache = self._cache
        if cache.capacity.in_bytes and size <= cache.capacity.amount // 2:
            self._drop_victims(cache.make_room(self._stand_in(), cache.free + lacking + SLICE))

    def _drop_victims(self, victims: list[Key]) -> None:
        for victim in victims:
            self._claims.pop(victim, None)
            if (evicted := self._table.entries.get(victim)) is not None:
                self._drop(evicted)

    def _clear_dead_weight(self, weight: int, now: float) -> None:
        """Entries that can never be served again give way before the policy evicts a live one."""
        if weight <= self._cache.capacity.amount:
            while not self._cache.has_room(weight) and (dead := self._table.a_dead_one(now)):
                self.remove(dead, "expired")

    def _condemn(self, key: Key, ticket: Ticket) -> None:
        self._claims.pop(key, None)
        if (entry := self._table.entries.get(key)) is not None:
            self._condemned[key] = entry
            ticket.victims.append(entry)

    def _link(self, entry: Entry, now: float) -> None:
        for sibling in self._table.displaced_by(entry):
            self.remove(sibling, "variants" if sibling.vary == entry.vary else "replaced")
            if sibling.vary == entry.vary:  # Or variants that once were busy would stay for ever.
                entry.uses = sibling.uses + 1
        if entry.whole_size or self._table.sliced:
            for outdated in self._table.outdated_by(entry):
                self.remove(outdated, "replaced")
        self._table.link(entry)
        self._stored_bytes += entry.charge or 1
        # Another claim's victims may have freed the room that this entry was given.
        if self._condemned:
            self._drop_condemned_while_overfull()
        while self._table.metadata_bytes > self._max_metadata and self._evict_one(now):
            pass

    def _drop_condemned_while_overfull(self) -> None:
        while self._condemned and self._is_overfull():
            self._drop(next(iter(self._condemned.values())))

    def _is_overfull(self) -> bool:
        too_many = len(self._table.entries) > self._cache.policy.context.max_keys
        capacity = self._cache.capacity
        weight = self._stored_bytes if self._in_bytes else len(self._table.entries)
        if self._arriving:
            allowance = 0 if self._store.keeps_to_capacity else self._buffers.limit
            if (excess := sum(self._arriving.values()) - allowance) > 0:
                weight += excess if self._in_bytes else len(self._arriving)
        return too_many or weight > capacity.amount

    def _drop(self, entry: Entry, cause: str = "evicted") -> None:
        """Take `entry` out of the table and the store. The policy is the caller's concern."""
        self._condemned.pop(entry.key, None)
        self._table.unlink(entry)
        self._stored_bytes -= entry.charge or 1
        self._tier.discard(entry)
        self._store.delete(entry, purging=cause == "purged")
        self.note_departure(entry, cause)
