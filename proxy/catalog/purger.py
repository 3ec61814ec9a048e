"""The catalog's part that carries out purges and invalidations."""

import asyncio
import time

from proxy.catalog.admission import Admission
from proxy.catalog.purges import Purge, PurgeLog
from proxy.catalog.table import EntryTable
from proxy.catalog.tickets import Tickets
from proxy.clock import Clock
from proxy.stores.entry import Entry
from proxy.stores.store import Store

PURGE_STEP = 256
"""URLs that a purge removes before it lets other work run."""
SHORT_PAUSE, LONGEST_TURN = 0.005, 0.1


class _Pace:
    """Shares the event loop between a purge and the requests.

    One turn of a busy loop is long. So after a long pause the purge goes on for about as long, or
    else thousands of steps would take it minutes.
    """

    def __init__(self) -> None:
        self._work, self._turn_ends = 0, 0.0

    async def did(self, work: int) -> None:
        self._work += work
        if self._work >= PURGE_STEP and (paused := time.monotonic()) >= self._turn_ends:
            await asyncio.sleep(0)
            now = time.monotonic()
            self._work, self._turn_ends = 0, now + min(now - paused - SHORT_PAUSE, LONGEST_TURN)


class Purger:
    def __init__(
        self, table: EntryTable, admission: Admission, tickets: Tickets, store: Store, clock: Clock
    ) -> None:
        self.under_way: list[Purge] = []
        self.log = PurgeLog()
        self._table, self._admission, self._tickets = table, admission, tickets
        self._store, self._clock = store, clock

    async def purge(self, *purges: Purge) -> int:
        """Carry out each, and count the entries covered. Requests are served between steps."""
        purged, pace = 0, _Pace()
        for purge in purges:
            self._begin(purge)
            self.under_way.append(purge)
            try:
                for entries in self._table.covered_by(purge, PURGE_STEP):
                    purged += sum(self._apply(purge, entry) for entry in entries)
                    await pace.did(PURGE_STEP if purge.is_prefix else 1 + len(entries))
            finally:
                self.under_way.remove(purge)
        return purged

    def invalidate(self, purge: Purge) -> bool:
        """A request may have changed the resource that `purge` names (RFC 9111 §4.4).

        False if it is certain that nothing was cached for it.
        """
        self._begin(purge)
        covered = [e for entries in self._table.covered_by(purge, PURGE_STEP) for e in entries]
        for entry in covered:
            self._admission.remove(entry, "invalidated")
        return bool(covered) or self._store.taking_stock

    def hasten(self, url: bytes) -> None:
        """What a purge has yet to reach must not be validated by a fetch, and so stored anew."""
        for purge in self.under_way:
            for entry in filter(purge.covers, self._table.of_url(url)):
                self._apply(purge, entry)

    def _begin(self, purge: Purge) -> None:
        self._tickets.purged(purge)
        self.log.add(purge)
        self._store.purge_began()

    def _apply(self, purge: Purge, entry: Entry) -> bool:
        if not purge.soft:
            return self._admission.remove(entry, "purged")
        entry.softly_purged = True
        self._table.retime(entry, entry.freshness.ending_by(self._clock.now()))
        self._store.amend(entry)
        return True
