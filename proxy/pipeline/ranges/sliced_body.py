"""A response's body, joined from slices that are looked up or fetched one after another."""

import asyncio
from typing import Protocol

from proxy.http.message import Body, BrokenBody
from proxy.limits import SLICE
from proxy.pipeline.responding.answers import Answer
from proxy.stores.large import Piece


class Slices(Protocol):
    def is_cached(self, number: int) -> bool: ...

    async def get(self, number: int, span: range) -> Answer:
        """That slice, of the same version as the others. Raises BrokenBody or BodyLost."""


class SlicedBody:
    def __init__(self, lead: Answer, slices: Slices) -> None:
        """`lead` is the part that gave the response its head. It need not be the first."""
        assert lead.part is not None
        self._lead: Answer | None = lead
        self._slices = slices
        self._position, self._stop = 0, lead.part.whole_size
        self._current: Body | None = None
        self._current_stop = 0
        self._next: asyncio.Task[Answer] | None = None
        """A slice that is fetched while the one before it is sent."""

    def narrow(self, span: range) -> None:
        self._position, self._stop = span.start, span.stop

    async def read(self) -> Piece:
        while self._position < self._stop:
            if self._current is None:
                answer = await self._answer_at_position()
                assert answer.part is not None
                start, stop = answer.part.span.start, min(answer.part.span.stop, self._stop)
                span = range(self._position - start, stop - start)
                self._read_ahead(stop)
                if isinstance(answer.body, bytes):
                    self._position = stop
                    return memoryview(answer.body)[span.start : span.stop]
                self._current, self._current_stop = answer.body, stop
                self._current.narrow(span)
            if not (piece := await self._current.read()):
                raise BrokenBody("a slice was cut short")
            self._position += len(piece)
            if self._position == self._current_stop:
                self._current.close()
                self._current = None
            return piece
        return b""

    def close(self) -> None:
        for open_one in (self._lead, self._current):
            if open_one is not None:
                open_one.close()
        if self._next is not None:
            self._next.add_done_callback(_close_result)
            self._next.cancel()
        self._lead = self._current = self._next = None

    async def _answer_at_position(self) -> Answer:
        if self._leads_at(self._position):
            answer, self._lead = self._lead, None
            assert answer is not None
            return answer
        if self._next is None:
            return await self._get(self._position)
        await asyncio.wait([self._next])
        task, self._next = self._next, None
        return task.result()

    def _read_ahead(self, position: int) -> None:
        wanted = position < self._stop and not self._leads_at(position)
        if wanted and not self._slices.is_cached(position // SLICE):
            self._next = asyncio.create_task(self._get(position))

    async def _get(self, position: int) -> Answer:
        number, start = divmod(position, SLICE)
        return await self._slices.get(number, range(start, min(SLICE, self._stop - number * SLICE)))

    def _leads_at(self, position: int) -> bool:
        return bool(self._lead and self._lead.part and position in self._lead.part.span)


def _close_result(task: asyncio.Task[Answer]) -> None:
    if not task.cancelled() and task.exception() is None:
        task.result().close()
