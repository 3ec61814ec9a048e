"""A file on local disk that says that a store may still hold entries that were purged.

It exists from a purge that the store has not confirmed until the two are in step again. A run that
finds one at its start adopts nothing.
"""

import contextlib
import logging
import os
import threading
from pathlib import Path

from proxy.stores.disk.syncing import sync_directory

log = logging.getLogger(__name__)

SYNC_WAIT = 0.1
"""The longest that the event loop waits for the sync, since this may be the disk that hangs."""


class PurgeMarker:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.is_set = self._has_warned = False
        with contextlib.suppress(OSError):
            self.is_set = path.exists()
        self._is_written = self.is_set

    def set(self) -> None:
        """If the file cannot be written, the next call tries again."""
        self.is_set = True
        if self._is_written:
            return
        try:
            new_directories = sum(not parent.exists() for parent in self._path.parents)
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_text("parsicache unconfirmed purge, version 1\n")
        except OSError as error:
            self._warn("a restart", error)
            return
        self._is_written = True
        changed = self._path.parents[: new_directories + 1]
        syncing = threading.Thread(target=self._sync, args=changed, daemon=True)
        syncing.start()
        syncing.join(SYNC_WAIT)

    def clear(self) -> None:
        if self.is_set:
            self.is_set = self._is_written = self._has_warned = False
            with contextlib.suppress(OSError):
                self._path.unlink()

    def _sync(self, *directories: Path) -> None:
        try:
            with self._path.open("rb") as file:
                os.fsync(file.fileno())
            for directory in directories:
                sync_directory(directory)
        except FileNotFoundError:
            pass  # It has been cleared meanwhile.
        except OSError as error:
            self._warn("a loss of power", error)

    def _warn(self, event: str, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning("%s before the store is back would undo a purge: %s", event, error)
