"""Freeing memory when the backlog is full, in the order that costs visitors least."""

import asyncio

from proxy.backlog import Backlog
from proxy.reporting.counters import Counters

TURNS_TO_RELEASE = 5
"""Of the event loop, until a closed connection's fetch and buffers have been released too."""
TYPICAL_HOLDING = 256 * 1024


class Shedder:
    def __init__(self, backlog: Backlog, counters: Counters) -> None:
        self._backlog, self._counters = backlog, counters
        self._task: asyncio.Task[None] | None = None

    def wake(self) -> None:
        backlog = self._backlog
        has_choices = backlog.spare_copies or backlog.stalled
        if has_choices and backlog.is_full and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._shed())

    async def _shed(self) -> None:
        """What closing a connection frees is known only afterwards, so each round closes more."""
        backlog, count = self._backlog, 1
        while True:
            while backlog.is_full and backlog.spare_copies:
                next(iter(backlog.spare_copies)).shed()
                self._counters.shed["evicted-body"] += 1
            if not (backlog.is_full and backlog.stalled):
                return
            for _ in range(min(count, len(backlog.stalled), backlog.excess // TYPICAL_HOLDING + 1)):
                next(iter(backlog.stalled)).shed()
            count = min(4 * count, len(backlog.stalled) + 1)
            for _ in range(TURNS_TO_RELEASE):
                await asyncio.sleep(0)
