"""Whether the disk can be read and written, and what the operator is told of it."""

import asyncio
import errno
import logging
from pathlib import Path
from typing import TypeVar

from proxy.rules.reasons import Reason
from proxy.stores.fault_log import FaultLog

log = logging.getLogger(__name__)

T = TypeVar("T")

PATIENCE = 5.0
"""A disk that takes longer over one read or write is taken to hang."""


def is_lack_of_space(error: Exception) -> bool:
    """Evicting may help, which it does not with a limit on the size of a file."""
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)


class Health:
    def __init__(self, path: Path) -> None:
        self.errors = 0
        self.readable = False
        self.refusal: Reason | None = Reason.STORE_UNAVAILABLE
        """Why nothing new can be stored."""
        self.lacks_space = False
        self._path = path
        self._fault_log = FaultLog(f"{path} can be written to again")
        self._told_of_damage = False

    async def in_time(self, job: asyncio.Future[T]) -> T:
        """Raises OSError, which is a TimeoutError if the disk hangs."""
        timer = job.get_loop().call_later(PATIENCE, self._give_up, job)
        try:
            return await job
        finally:
            timer.cancel()

    def failed(self, error: Exception) -> None:
        self.errors += 1
        self.lacks_space = is_lack_of_space(error)
        full = self.lacks_space or getattr(error, "errno", None) == errno.EFBIG
        self.refusal = Reason.STORE_FULL if full else Reason.STORE_UNAVAILABLE
        cause = getattr(error, "strerror", None) or error
        self._fault_log.report(f"cannot write to {self._path}, so nothing new is stored: {cause}")

    def recovered(self) -> None:
        self.readable, self.refusal, self.lacks_space = True, None, False
        self._fault_log.clear()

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
