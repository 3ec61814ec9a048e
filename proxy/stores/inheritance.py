"""Taking over the entries that an earlier run left in Redis, without undoing a purge.

Purges made before they are all adopted are kept, and applied to each. A purge that Redis has not
confirmed leaves a marker file on local disk until it has; a run that finds one adopts nothing.
"""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path

from policies.keys import Key, key_of
from proxy.limits import MAX_HEAD
from proxy.stores.record import body_offset, entry_of
from proxy.stores.redis_link import RedisLink
from proxy.stores.store import Owner, Purged

log = logging.getLogger(__name__)

MAX_PURGES, MAX_PURGED_URLS = 256, 100_000
FIRST_READ = 2048


class Inheritance:
    def __init__(self, marker: Path) -> None:
        self._marker = marker
        self._marked = False
        with contextlib.suppress(OSError):
            self._marked = marker.exists()
        self._open = not self._marked
        self._purges: list[Callable[[bytes], bool]] = []
        self._purged_keys: set[Key] = set()
        if self._marked:
            log.warning("a purge never reached Redis before the last run ended; starting cold")

    def purged(self, urls: Purged) -> None:
        if not self._open:
            return
        if isinstance(urls, bytes):
            self._purged_keys.add(key_of(urls))
        else:
            self._purges.append(urls)
        self._open = len(self._purges) <= MAX_PURGES and len(self._purged_keys) <= MAX_PURGED_URLS

    def _is_purged(self, url: bytes) -> bool:
        return key_of(url) in self._purged_keys or any(matches(url) for matches in self._purges)

    def distrust(self) -> None:
        """Redis may hold purged entries. Tell the next run, in case this one ends first."""
        if self._marked:
            return
        self._marked = True
        try:
            self._marker.parent.mkdir(parents=True, exist_ok=True)
            self._marker.write_text("parsicache unconfirmed purge, version 1\n")
        except OSError as error:
            log.warning("a restart before Redis returns would undo a purge: %s", error)

    def finish(self, in_step: bool) -> None:
        """A sweep has seen every key."""
        self._open, self._purges, self._purged_keys = False, [], set()
        if in_step and self._marked:
            self._marked = False
            with contextlib.suppress(OSError):
                self._marker.unlink()

    async def adopt(self, link: RedisLink, names: list[bytes], owner: Owner) -> None:
        if not self._open or not names:
            return
        starts = await link.run([("GETRANGE", name, 0, FIRST_READ - 1) for name in names])
        for name, start in zip(names, starts, strict=True):
            if isinstance(start, bytes) and FIRST_READ < body_offset(start) < 4 * MAX_HEAD:
                (start,) = await link.run([("GETRANGE", name, 0, body_offset(start) - 1)])
            entry = entry_of(start) if isinstance(start, bytes) else None
            if entry and self._open and not self._is_purged(entry.url):
                owner.adopt(entry)
