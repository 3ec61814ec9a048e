"""Which keys are ours, in a namespace that other sites may use too.

A marked key is ours if a route has had its source at any time in this run. An unmarked record of
the empty partition has the source 0, and the same rule holds. An unmarked record of any other
partition was stored before names had marks, and does not say by which site. The first site to find
such records under one of its partitions takes them over, and leaves a *claim* to tell the others.
"""

import logging
from collections.abc import Iterable

from proxy.stores.redis.expiry import KEEP_CLAIM
from proxy.stores.redis.health import is_full, raise_for_faults
from proxy.stores.redis.link import RedisLink
from proxy.stores.redis.names import Names

log = logging.getLogger(__name__)


class Ownership:
    def __init__(self, link: RedisLink, names: Names) -> None:
        self.sources: set[int] = set()
        self._link, self._names = link, names
        self._by_partition: dict[bytes, list[int]] = {}
        """The source that new entries get comes first."""
        self._holds_claim: dict[bytes, bool] = {}
        self._unwritten_claims: set[bytes] = set()
        self._has_warned = False

    def add(self, routes: Iterable[tuple[bytes, list[int]]]) -> set[int]:
        """Takes each route's partition and sources. Returns the sources that are new."""
        before = set(self.sources)
        for partition, sources in routes:
            self._by_partition[partition] = list(
                dict.fromkeys(sources + self.sources_of(partition))
            )
            self.sources.update(sources)
        # A claim that was another's may name a server that is ours now.
        self._holds_claim = {each: True for each, held in self._holds_claim.items() if held}
        return self.sources - before

    def sources_of(self, partition: bytes) -> list[int]:
        return self._by_partition.get(partition, [])

    @property
    def has_taken_over(self) -> bool:
        return any(self._holds_claim.values())

    async def owns_unmarked(self, partition: bytes) -> bool:
        """For a record that has been found. It may write a claim, and raises LinkError."""
        if not self.sources_of(partition):
            return False
        if not partition:
            return True
        if partition not in self._holds_claim:
            held = await self._claim(partition)
            self._holds_claim[partition] = held
        return self._holds_claim[partition]

    async def write_refused_claims(self) -> None:
        """Those that Redis had no room for. Raises LinkError."""
        for partition in list(self._unwritten_claims):
            await self._claim(partition)

    async def _claim(self, partition: bytes) -> bool:
        name, ours = self._names.claim(partition), [b"%x" % s for s in self.sources_of(partition)]
        written, holder = results = await self._link.run(
            [("SET", name, ours[0], "NX", "EX", KEEP_CLAIM), ("GET", name)]
        )
        raise_for_faults(results)
        self._unwritten_claims.discard(partition)
        if is_full(written) and holder is None:
            # Waiting for room would not do: only the owner of these records can make any.
            self._unwritten_claims.add(partition)
        elif is_full(written) or not written:
            return holder in ours
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "entries that an earlier release left in Redis were taken over; if several sites "
                "shared this Redis under one --name and --store-prefix, purge everything"
            )
        return True
