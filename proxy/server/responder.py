"""Writing a connection's responses, in the order of its requests."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Protocol

import msgspec

from proxy.backlog import Backlog
from proxy.http.client import Client, Work
from proxy.http.message import BrokenBody, Request, Response, Stream, ending, own_response
from proxy.http.peer import LONG_WRITE, Peer
from proxy.http.pipe import Pipe
from proxy.http.requests import Refusal
from proxy.rules.scanner import Summarized

log = logging.getLogger(__name__)

_CHUNKED = b"Transfer-Encoding: chunked\r\n"
_UPGRADED = b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
_HEAD_COPIES = 5
"""A response's head is kept in several forms until its body has been sent."""
ORDINARY_REQUEST = 16 * 1024
"""A lone request with no more memory is part of what any connection takes, and is not counted."""

Answer = tuple[bytes, bytes, bool]
AnswerAtOnce = Callable[[Client, bytes, Summarized], Answer | None]
"""See `FastPath.answer`."""


class Handler(Protocol):
    draining: bool
    backlog: Backlog
    answer_at_once: AnswerAtOnce
    respond: Callable[[Request], Awaitable[Response]]

    def refused(self, status: int) -> None: ...


class QueuedRequest(msgspec.Struct):
    request: Request
    keep_alive: bool
    body: Pipe | None
    memory: int
    """About what its heads take."""
    respond: Callable[[], Awaitable[Response]] | None = None
    """Set if the pipeline has begun with it already."""


class Responder(Peer):
    """A task runs while requests are queued. A subclass reads the requests."""

    def __init__(self, handler: Handler) -> None:
        super().__init__(handler.backlog)
        self.handler = handler
        self.queue: deque[QueuedRequest | Refusal] = deque()
        self.current: QueuedRequest | Refusal | None = None
        self.work: Work | None = None
        self.half_closed = False

    @property
    def has_input_left(self) -> bool:
        raise NotImplementedError

    def adjust_reading(self) -> None:
        raise NotImplementedError

    def hang_up(self) -> None:
        """The last response has been written."""
        raise NotImplementedError

    def send_interim(self, head: bytes) -> None:
        if not (self.blocked or self.transport.is_closing()):
            self.transport.write(head)

    def finish(self, head: bytes, body: bytes, version: str, keep_alive: bool) -> None:
        self.work, self.active = None, True
        keep_alive = keep_alive and not self.handler.draining
        head += ending(version, keep_alive)
        if self.transport.is_closing():
            pass
        elif keep_alive and len(body) <= LONG_WRITE:
            self.write_last(head + body)
        else:
            self.write(head, body)
        if not keep_alive:
            self.hang_up()
        elif self.queue or self.half_closed:
            self.work = self.loop.create_task(self.respond_in_order())

    def continue_in_task(
        self, request: Request, keep_alive: bool, respond: Callable[[], Awaitable[Response]]
    ) -> asyncio.Task[None]:
        self.queue.appendleft(
            QueuedRequest(request, keep_alive, None, ORDINARY_REQUEST // 2, respond)
        )
        self.work = task = self.loop.create_task(self.respond_in_order())
        return task

    async def respond_in_order(self) -> None:
        try:
            while self.queue:
                self.current = self.queue.popleft()
                self.adjust_reading()
                if isinstance(self.current, Refusal):
                    await self._send_refusal(self.current)
                    self.hang_up()
                elif not await self._respond(self.current):
                    self.hang_up()
                elif self.queue:  # Hits wait for nothing, and other clients must get their turn.
                    await asyncio.sleep(0)
            if self.half_closed and not self.has_input_left:
                self.transport.close()
        except (BrokenBody, ConnectionError):
            self.transport.close()
        except Exception:
            log.exception("a request failed")
            self.transport.close()
        finally:
            self.work = self.current = None
            if self.charge.size:
                self.update_charge()

    async def _send_refusal(self, refusal: Refusal) -> None:
        self.handler.refused(refusal.status)
        response = own_response(refusal.status, str(refusal), b"detail=refused")
        assert isinstance(response.body, bytes)
        await self.send(response.head + b"Connection: close\r\n\r\n", response.body)

    async def _respond(self, queued: QueuedRequest) -> bool:
        """Answer one request. Returns whether the connection stays open."""
        request = queued.request
        if self.blocked:  # The fast path has answered the request before this one.
            await self.until_writable()
        expects = (
            queued.body and request.fields.values.get(b"expect", b"").lower() == b"100-continue"
        )
        if expects and request.interim is not None:
            request.interim(b"HTTP/1.1 100 Continue\r\n\r\n")
        response = await (queued.respond() if queued.respond else self.handler.respond(request))
        body, self.body_sent = response.body, 0
        bodiless = request.method == b"HEAD" or response.status in (204, 304)
        chunked = not (
            response.sized or bodiless or response.status == 101 or request.version == "1.0"
        )
        keep_alive = queued.keep_alive and (response.sized or bodiless or chunked)
        keep_alive &= not self.handler.draining and (queued.body is None or queued.body.ended_well)
        last_lines = _CHUNKED * chunked + ending(request.version, keep_alive)
        head = response.head + (_UPGRADED if response.status == 101 else last_lines)
        queued.memory += _HEAD_COPIES * len(head)
        if queued.memory > ORDINARY_REQUEST:
            self.update_charge()
        try:
            if bodiless:
                await self.send(head)
            elif isinstance(body, bytes | memoryview):
                await self.send(head, body)
                self.body_sent = len(body)
            elif response.sized or chunked:
                await self.send(head)
                await self.send_stream(body, chunked)
            else:
                await self._send_until_close(head, body, is_tunnel=response.status == 101)
        finally:
            if not isinstance(body, bytes | memoryview):
                body.close()
            if response.sent is not None:
                response.sent(self.body_sent)
        return keep_alive

    async def _send_until_close(self, head: bytes, body: Stream, is_tunnel: bool) -> None:
        """An orderly close would pass for the body's end, so until then any close is a reset."""
        self.reset_on_close(not is_tunnel)
        try:
            await self.send(head)
            await self.send_stream(body, chunked=False)
            await self.flush()
        except Exception:
            self.reset()
            raise
        self.reset_on_close(False)
