"""The purge markers of a namespace: one for each source, so that no site clears another's.

Earlier releases kept one marker for the whole namespace. It does not say which site left it, so it
holds for every site's unmarked records, and stays until none of those is left. Meanwhile a site
that has obeyed it adds its sources to the file, a line each, and need not obey it again.
"""

import contextlib
import logging
from collections.abc import Iterable
from pathlib import Path

from proxy.stores.purge_marker import PurgeMarker

log = logging.getLogger(__name__)


class Markers:
    def __init__(self, path: Path) -> None:
        """`path` is that of an earlier release's marker. Ours add a source to its name."""
        self._path = path
        self._by_source: dict[int, PurgeMarker] = {}
        self._found: set[int] = set()
        """The sources for which an earlier run left a marker."""
        self._found_shared = False

    def add(self, sources: Iterable[int]) -> None:
        was_cold, obeyed = self._found or self._found_shared, self._who_has_obeyed()
        for source in sources:
            marker = self._by_source[source] = PurgeMarker(Path(f"{self._path}-{source:x}"))
            if marker.is_set:
                self._found.add(source)
            self._found_shared |= obeyed is not None and b"%x" % source not in obeyed
        if not was_cold and (self._found or self._found_shared):
            log.warning("a purge never reached Redis before the last run ended; starting cold")

    def forbid(self, sources: Iterable[int], unmarked: bool) -> bool:
        """Whether an earlier run may have purged a record that has one of these sources."""
        return (unmarked and self._found_shared) or not self._found.isdisjoint(sources)

    def set(self) -> None:
        for marker in self._by_source.values():
            marker.set()

    def clear(self, others_have_unmarked: bool) -> None:
        """Redis has no record of ours any more that was purged."""
        for marker in self._by_source.values():
            marker.clear()
        if self._found_shared and others_have_unmarked:
            with contextlib.suppress(OSError), self._path.open("ab") as file:
                file.writelines(b"%x\n" % source for source in self._by_source)
        elif self._found_shared:
            PurgeMarker(self._path).clear()
        self._found_shared = False

    def _who_has_obeyed(self) -> list[bytes] | None:
        """None if there is no marker of an earlier release."""
        try:
            return self._path.read_bytes().splitlines()
        except OSError:
            return [] if PurgeMarker(self._path).is_set else None
