"""Whether the disk can be read and written, and what the operator is told of it."""

import asyncio
import errno
import logging
import math
import time
from pathlib import Path
from typing import TypeVar

from proxy.rules.reasons import Reason

log = logging.getLogger(__name__)

T = TypeVar("T")

PATIENCE = 5.0
"""A disk that takes longer over one read or write is taken to hang."""
QUIET_TIME = 600.0
"""A disk that is nearly full fails again and again. The log says so at most once in this time."""
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Health:
    def __init__(self, path: Path) -> None:
        self.errors = 0
        self.readable = False
        self.refusal: Reason | None = Reason.STORE_UNAVAILABLE
        """Why nothing new can be stored."""
        self._path = path
        self._quiet_until = -math.inf
        self._complained = self._told_of_damage = False

    async def in_time(self, job: asyncio.Future[T]) -> T:
        """Raises OSError, which is a TimeoutError if the disk hangs."""
        timer = job.get_loop().call_later(PATIENCE, self._give_up, job)
        try:
            return await job
        finally:
            timer.cancel()

    def failed(self, error: Exception) -> None:
        self.errors += 1
        was_well, full = self.refusal is None, getattr(error, "errno", None) in _FULL
        self.refusal = Reason.STORE_FULL if full else Reason.STORE_UNAVAILABLE
        if time.monotonic() >= self._quiet_until and (was_well or not self._complained):
            self._quiet_until, self._complained = time.monotonic() + QUIET_TIME, True
            cause = getattr(error, "strerror", None) or error
            log.warning("cannot write to %s, so nothing new is stored: %s", self._path, cause)

    def recovered(self) -> None:
        self.readable, self.refusal = True, None
        if self._complained:
            self._complained = False
            log.info("%s can be written to again", self._path)

    def found_damage(self) -> None:
        self.errors += 1
        if not self._told_of_damage:
            self._told_of_damage = True
            log.warning("files in %s are damaged or gone; they will be fetched anew", self._path)

    def _give_up(self, job: asyncio.Future[T]) -> None:
        if not job.done():
            self.readable = False
            self.failed(error := TimeoutError(f"it has not answered for {PATIENCE:g} s"))
            job.set_exception(error)
