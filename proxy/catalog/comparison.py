"""Keeps the comparison with Belady's optimum and the shadows fair.

They are fair rivals only if they have had the cache's requests, from the cache's start. When that
no longer holds, the comparison is interrupted, and is not shown. Once the store and the oracle are
ready, another starts from what the cache then holds.
"""

import asyncio
import contextlib
from collections.abc import Iterable

from oracle_service.client import MAX_LOST_SHARE, MAX_RESIDENTS, OracleClient
from policies.cache import Cache
from policies.keys import Key
from proxy.catalog.admission import Admission
from proxy.catalog.table import EntryTable
from proxy.stores.store import Store

WARM_STORE, STORE_LOSS, NEW_ORACLE, LOST_ACCESSES = "warm", "store", "oracle", "lost"
"""The causes of an interruption."""
CHECK_INTERVAL = 1.0
WHOLE_CHECKS = 5
"""Checks without a dropped access after which a feed that has lost many is taken to be whole."""


class Comparison:
    def __init__(
        self,
        cache: Cache,
        table: EntryTable,
        admission: Admission,
        store: Store,
        oracle: OracleClient,
    ) -> None:
        self._cache, self._table, self._admission = cache, table, admission
        self._store, self._oracle, self._feed = store, oracle, oracle.feed
        self._cause = ""
        self._due = asyncio.Event()
        self._accesses_before = self._dropped_before = self._vanished_before = 0
        self._dropped_at_last_check = self._whole_checks = 0
        oracle.on_connected = self._connected

    def interrupt(self, cause: str) -> None:
        if not self._cause:
            self._cause = cause
            self._feed.comparison += 1

    def stock_taken(self) -> None:
        """The store and the catalog agree again, at the start or after a failure of the store."""
        if self._admission.removals["vanished"] > self._vanished_before:
            self.interrupt(STORE_LOSS)
        self._due.set()

    async def keep_running(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(CHECK_INTERVAL):
                    await self._due.wait()
            self._due.clear()
            self._check_losses()
            if self._cause and self._can_start():
                await self._start()

    def _connected(self, needs_start: bool) -> None:
        if needs_start:
            self.interrupt(NEW_ORACLE)
        self._due.set()

    def _check_losses(self) -> None:
        """Interrupt if many accesses have missed the oracle, or many bodies left the store."""
        feed = self._feed
        is_whole = feed.dropped == self._dropped_at_last_check
        self._whole_checks = self._whole_checks + 1 if is_whole else 0
        self._dropped_at_last_check = feed.dropped
        lost, accesses = feed.dropped - self._dropped_before, feed.accesses - self._accesses_before
        if lost > MAX_LOST_SHARE * accesses and self._whole_checks >= WHOLE_CHECKS:
            self.interrupt(LOST_ACCESSES)
        if self._admission.removals["vanished"] - self._vanished_before > MAX_LOST_SHARE * accesses:
            self.interrupt(STORE_LOSS)

    def _can_start(self) -> bool:
        return self._oracle.is_connected and self._store.available and not self._store.taking_stock

    async def _start(self) -> None:
        sampling = 1
        while len(self._cache.weights) > sampling * MAX_RESIDENTS:
            sampling *= 2
        sizes = self._all_residents() if sampling == 1 else await self._some_residents(sampling)
        if self._can_start():
            self._oracle.start_comparison(self._cause, sampling, sizes)
            self._cause, self._vanished_before = "", self._admission.removals["vanished"]
            self._accesses_before, self._dropped_before = self._feed.accesses, self._feed.dropped

    def _all_residents(self) -> dict[Key, int]:
        """The policy's keys and weights. LRU's are in order, so that its shadow is its equal."""
        in_order = getattr(self._cache.policy, "oldest_first", None)
        entries = self._table.entries
        keys = in_order() if callable(in_order) else [*entries, *self._admission.claimed_keys()]
        return self._weights_of(keys)

    async def _some_residents(self, sampling: int) -> dict[Key, int]:
        """Those that the shadows will follow. Going through millions at once would stall hits."""
        keys: list[Key] = []
        for shard in self._table.entries.shards:
            keys += [key for key in shard if key % sampling == 0]
            await asyncio.sleep(0)
        return self._weights_of(keys[:MAX_RESIDENTS])

    def _weights_of(self, keys: Iterable[Key]) -> dict[Key, int]:
        weights = self._cache.weights
        return {key: weights[key] for key in keys if key in weights}
