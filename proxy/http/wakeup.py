"""Waking waiters. A miss needs three of these, and an `asyncio.Event` costs several times more."""

import asyncio


class Wakeup(list[asyncio.Future[None]]):
    """It keeps no state: a waiter checks its own condition first."""

    __slots__ = ()

    def wait(self, loop: asyncio.AbstractEventLoop) -> asyncio.Future[None]:
        if len(self) % 64 == 63:  # Waiters that gave up must not pile up.
            self[:] = [future for future in self if not future.done()]
        self.append(future := loop.create_future())
        return future

    def wake(self) -> None:
        for future in self:
            if not future.done():
                future.set_result(None)
        self.clear()
