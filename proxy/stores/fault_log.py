"""One line in the log for a fault that comes and goes, as that of a nearly full store does."""

import asyncio
import logging

log = logging.getLogger(__name__)

CALM_TIME = 60.0
"""A fault counts as over once it has stayed away so long."""


class FaultLog:
    def __init__(self, when_over: str) -> None:
        self._when_over = when_over
        self._said: str | None = None
        self._ending: asyncio.TimerHandle | None = None

    def report(self, text: str) -> None:
        if self._ending is not None:
            self._ending.cancel()
            self._ending = None
        if text != self._said:
            self._said = text
            log.warning("%s", text)

    def clear(self) -> None:
        if self._said is not None and self._ending is None:
            self._ending = asyncio.get_running_loop().call_later(CALM_TIME, self._end)

    def _end(self) -> None:
        self._said = self._ending = None
        log.info("%s", self._when_over)
