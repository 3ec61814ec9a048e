"""Which responses are cached. It keeps the policy, the store and the oracle's feed in step.

Every method but `purge` runs without yielding, so the three never disagree between two requests.
"""

import asyncio
from collections.abc import Callable, Sequence

from oracle_service.client import OracleClient
from oracle_service.telemetry import Curve
from policies.cache import Cache
from policies.keys import Key, key_of
from policies.tables.sharded import Sharded
from proxy.limits import MAX_VARIANTS
from proxy.rules.fields import Fields
from proxy.rules.vary import Names, variant_of
from proxy.stores.entry import Entry
from proxy.stores.store import Store

REMOVAL_CAUSES = ("expired", "purged", "invalidated", "replaced", "vanished", "variants")
PURGE_STEP = 256

Rendered = tuple[float, float, Entry, tuple[bytes, ...]]
"""From when and until when an entry is sent as these bytes."""


class Index:
    def __init__(self, cache: Cache, store: Store, oracle: OracleClient) -> None:
        self.cache = cache
        self.store = store
        self.entries = Sharded[Key, Entry]()
        self.rendered: dict[bytes, Rendered] = {}
        self.removals = dict.fromkeys(REMOVAL_CAUSES, 0)
        self.misses = 0
        self.curve = Curve()
        self._oracle = oracle
        self.body_bytes = 0
        self._varied = Sharded[bytes, list[Entry]]()  # Oldest first.
        self._claims: dict[Key, Entry] = {}
        self._policy_hit = cache.hit
        self._feed_key, self._feed_size = oracle.feed.keys.append, oracle.feed.sizes.append

    def find(self, url: bytes, request: Fields) -> Entry | None:
        # Two URLs may share a key. The later one then displaces the earlier.
        if (
            (entry := self.entries.get(key_of(url))) is not None
            and entry.url == url
            and not entry.vary
        ):
            return entry
        variants = self._varied.get(url)
        if variants is None:
            return None
        wanted = variant_of(variants[0].vary, request)
        return next((entry for entry in variants if entry.variant == wanted), None)

    def vary_names(self, url: bytes) -> Names:
        variants = self._varied.get(url)
        return variants[0].vary if variants else ()

    def holds(self, key: Key, stamp: int) -> bool:
        entry = self.entries.get(key)
        return entry is not None and entry.stamp == stamp

    def hit(self, entry: Entry) -> None:
        """`entry` answered a request. It may have left while its body was being read."""
        if entry.key in self.cache.weights:
            self._policy_hit(entry.key)
        self._feed(entry)

    def shared(self, entry: Entry) -> None:
        """`entry` answered a request that joined its fetch. It may never have been admitted."""
        if entry.key not in self.cache.weights:
            self._count_miss()
        self.hit(entry)

    def hit_resident(self, entry: Entry) -> None:
        """The same for one known to be here, in as few steps as can be."""
        key = entry.key
        self._policy_hit(key)
        self._feed_key(key)
        self._feed_size(entry.size + entry.surcharge)

    def claim(self, entry: Entry, asked: Sequence[Key], waits: Sequence[float]) -> bool:
        """Count the access, and have the policy make room for `entry`, whose body may yet come.

        False if it is larger than the cache, or the policy declines it. Otherwise `commit` or
        `release` must follow.
        """
        if self.cache.weights.get(entry.key) == self.cache.capacity.weight(entry.charge):
            self.cache.hit(entry.key)  # To the policy, a refreshed object is the same object.
            self.cache.hear_late(asked, waits)
        else:
            self._count_miss()
            self._make_room(entry, asked, waits)
        self._feed(entry)
        if entry.key not in self.cache.weights:
            return False
        self._claims[entry.key] = entry
        return True

    def commit(self, entry: Entry, body: bytes) -> None:
        """Store a response, in place of any that it supersedes, unless its room was taken back."""
        if self._claims.get(entry.key) is not entry:
            return
        if (previous := self.entries.get(entry.key)) is not None:
            self._unlink(previous)
        self._drop_superseded(entry)
        del self._claims[entry.key]
        self._link(entry)
        self.store.put(entry, body)

    def release(self, entry: Entry) -> None:
        """Give up the room claimed for a response that will not be stored."""
        if self._claims.get(entry.key) is entry:
            del self._claims[entry.key]
            if entry.key not in self.entries:
                self.cache.remove(entry.key)

    def adopt(self, entry: Entry) -> None:
        rival = self.entries.get(entry.key) or next(iter(self._of_url(entry.url)), None)
        competes = rival is not None and (rival.key == entry.key or rival.vary != entry.vary)
        if rival is not None and competes and rival.freshness.born >= entry.freshness.born:
            return
        if self.fits(entry) and entry.key not in self._claims:
            self._make_room(entry, (), ())
            if entry.key in self.cache.weights:
                self._link(entry)

    def fits(self, entry: Entry) -> bool:
        return self.cache.capacity.weight(entry.charge) <= self.cache.capacity.amount

    def remove(self, entry: Entry, cause: str) -> bool:
        """False if it had gone already."""
        if not self.holds(entry.key, entry.stamp):
            return False
        self._unlink(entry, purging=cause in ("purged", "invalidated"))
        if entry.key not in self._claims:
            self.cache.remove(entry.key)
        self.removals[cause] += 1
        return True

    def remove_url(self, url: bytes, cause: str) -> int:
        """Remove every variant."""
        removed = sum(self.remove(entry, cause) for entry in self._of_url(url))
        self.store.purged(url)
        return removed

    async def purge(self, matches: Callable[[bytes], bool]) -> int:
        """Remove every entry whose URL matches, in steps that leave the proxy responsive."""
        self.store.purged(matches)
        removed = 0
        for shard in self.entries.shards:
            doomed = [entry for entry in shard.values() if matches(entry.url)]
            for start in range(0, len(doomed), PURGE_STEP):
                current = (shard.get(entry.key) for entry in doomed[start : start + PURGE_STEP])
                removed += sum(self.remove(entry, "purged") for entry in current if entry)
                await asyncio.sleep(0)
            await asyncio.sleep(0)
        return removed

    def _count_miss(self) -> None:
        self.misses += 1
        self.curve.add(self._oracle.feed.accesses + 1, self.misses)

    def _feed(self, entry: Entry) -> None:
        self._feed_key(entry.key)
        self._feed_size(entry.charge)

    def _of_url(self, url: bytes) -> list[Entry]:
        if variants := self._varied.get(url):
            return list(variants)
        entry = self.entries.get(key_of(url))
        return [entry] if entry is not None and entry.url == url else []

    def _make_room(self, entry: Entry, asked: Sequence[Key], waits: Sequence[float]) -> None:
        if (rival := self._claims.get(entry.key)) is not None:
            self.release(rival)
        if (previous := self.entries.get(entry.key)) is not None:
            self.remove(previous, "replaced")
        self._drop_superseded(entry)
        for victim in self.cache.admit(entry.key, entry.charge, asked, waits):
            self._claims.pop(victim, None)
            if (evicted := self.entries.get(victim)) is not None:
                self._unlink(evicted)

    def _drop_superseded(self, entry: Entry) -> None:
        """A URL's variants all vary on the same fields, and there are not too many of them."""
        siblings = self._of_url(entry.url)
        if siblings and (siblings[0].vary != entry.vary or not entry.vary):
            for sibling in siblings:
                self.remove(sibling, "replaced")
        elif len(siblings) >= MAX_VARIANTS:
            self.remove(siblings[0], "variants")

    def _link(self, entry: Entry) -> None:
        self.entries[entry.key] = entry
        self.body_bytes += entry.size
        if entry.vary:
            self._varied.setdefault(entry.url, []).append(entry)

    def _unlink(self, entry: Entry, purging: bool = False) -> None:
        del self.entries[entry.key]
        self.rendered.pop(entry.url, None)
        self.body_bytes -= entry.size
        if entry.vary:
            self._varied[entry.url].remove(entry)
            if not self._varied[entry.url]:
                del self._varied[entry.url]
        self.store.delete(entry, purging)
