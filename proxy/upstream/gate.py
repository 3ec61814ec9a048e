"""The cap on an origin's connections, and the queue of requests that wait for one."""

import asyncio
import math
from collections import OrderedDict

from proxy.upstream.errors import OriginError


class Gate:
    """Requests are let in in the order in which they came."""

    def __init__(self) -> None:
        self.inside = 0
        self.limit = math.inf
        self._max_queued = 0
        self._queue: OrderedDict[asyncio.Future[None], None] = OrderedDict()

    @property
    def queued(self) -> int:
        return len(self._queue)

    def resize(self, limit: int | None, max_queued: int) -> None:
        self.limit, self._max_queued = limit or math.inf, max_queued
        self._let_in()

    def enter_at_once(self) -> bool:
        if self.inside >= self.limit:
            return False
        self.inside += 1
        return True

    async def wait(self, timeout: float) -> None:
        """Returns once the request is inside. Raises OriginError."""
        if len(self._queue) >= self._max_queued:
            raise OriginError("busy", "too many requests are waiting for the origin", unsent=True)
        self._queue[turn := asyncio.get_running_loop().create_future()] = None
        try:
            await asyncio.wait([turn], timeout=timeout)
        except asyncio.CancelledError:
            if turn.done():
                self.leave()
            raise
        finally:
            self._queue.pop(turn, None)
        if not turn.done():
            text = f"no connection to the origin came free in {timeout:g} s"
            raise OriginError("busy", text, unsent=True)

    def leave(self) -> None:
        self.inside -= 1
        if self._queue:
            self._let_in()

    def _let_in(self) -> None:
        while self._queue and self.enter_at_once():
            self._queue.popitem(last=False)[0].set_result(None)
