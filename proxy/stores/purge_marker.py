"""A file on local disk that says that a store may still hold entries that were purged.

It exists from a purge that the store has not confirmed until the two are in step again. A run that
finds one at its start adopts nothing.
"""

import contextlib
import logging
from pathlib import Path

log = logging.getLogger(__name__)


class PurgeMarker:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.is_set = False
        with contextlib.suppress(OSError):
            self.is_set = path.exists()

    def set(self) -> None:
        if self.is_set:
            return
        self.is_set = True
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_text("parsicache unconfirmed purge, version 1\n")
        except OSError as error:
            log.warning("a restart before the store is back would undo a purge: %s", error)

    def clear(self) -> None:
        if self.is_set:
            self.is_set = False
            with contextlib.suppress(OSError):
                self._path.unlink()
