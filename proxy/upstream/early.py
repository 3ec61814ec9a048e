"""A request that was sent before there was a task to wait for its response."""

import asyncio
from collections.abc import Callable

from proxy.http.message import Request
from proxy.upstream.exchange import OriginConnection, OriginResponse


class EarlyRequest:
    """It holds a place among its origin's connections until a task takes it up, or it is dropped.

    A task that is cancelled before it starts runs none of its code. So whoever makes the task must
    call `drop` at its end.
    """

    def __init__(
        self, connection: OriginConnection, request: Request, leave: Callable[[], None]
    ) -> None:
        self._connection, self._request, self._leave = connection, request, leave
        self._answer: asyncio.Future[OriginResponse] | None = connection.expect_in_task(request)

    async def response(self) -> OriginResponse:
        """Raises OriginError. From now on it is for the caller to give up the place."""
        try:
            return await self._take()
        except asyncio.CancelledError:
            self._connection.abandon(self._request)
            raise

    def drop(self) -> None:
        if self._answer is not None:
            if not (answer := self._take()).cancel() and answer.exception() is None:
                answer.result().body.close()
            self._connection.abandon(self._request)
            self._leave()

    def _take(self) -> asyncio.Future[OriginResponse]:
        answer, self._answer = self._answer, None
        assert answer is not None
        return answer
