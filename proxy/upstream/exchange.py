"""One connection to the origin, carrying one exchange at a time.

It goes back to the pool only if the request had no body, the response was read whole, and not one
byte followed it. Anything else could give the next client this one's answer. Nothing shows whether
an origin has read a request's body, and one that has not will take it for the next request.
"""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Protocol

import msgspec

from proxy.backlog import Backlog
from proxy.http.batching import MAX_DEFERRED_READ
from proxy.http.framing import UntilClose
from proxy.http.heads import HeadReader, Malformed
from proxy.http.message import BrokenBody, Request, Stream
from proxy.http.peer import Peer, unread_bytes
from proxy.http.pipe import Pipe
from proxy.http.tls import Tls
from proxy.limits import MAX_HEAD
from proxy.rules.fields import Fields
from proxy.rules.forwarding import end_to_end
from proxy.rules.freshness import is_live_stream
from proxy.rules.redirects import Redirect
from proxy.rules.sites import Site
from proxy.upstream.errors import BROKEN_UPLOAD, OriginError
from proxy.upstream.responses import ResponseHead, parse_response
from proxy.upstream.settings import Timeouts
from proxy.upstream.whole import WholeResponse, scan_whole_response

_CHECKS_PER_TIMEOUT = 4
SOME_GET = Request(b"GET", b"", Fields.of_lines([]), b"")
"""It stands for a receiver's request, which is parsed only if it has to be handed over."""


class OriginResponse(msgspec.Struct):
    status: int
    status_line: bytes
    fields: Fields
    body: Pipe
    site: Site
    """The server that gave it."""
    redirected_to: int = 0
    """If redirects were followed to it, a digest of the path at their end."""
    redirects: Sequence[Redirect] = ()
    """Those that were followed to it."""


class Pool(Protocol):
    """What a connection reports to."""

    site: Site
    backlog: Backlog

    def release(self, connection: "OriginConnection") -> None:
        """It can carry another exchange."""

    def body_failed(self, request: Request, error: OriginError) -> None:
        """The origin broke off a response whose head had come."""


class Receiver(Protocol):
    """Whoever has sent a request without a task to wait for its response."""

    def received(self, response: WholeResponse) -> None:
        """The exchange is over."""

    def hand_over(self) -> None:
        """Something else has happened. It must call `expect_in_task`."""


class OriginConnection(Peer):
    def __init__(self, pool: Pool) -> None:
        super().__init__(pool.backlog)
        self.address = ""
        self.tls_name = ""
        self._pool = pool
        # The exchange under way, if there is a request.
        self._request: Request | None = None
        self._receiver: Receiver | None = None
        self._answer: asyncio.Future[OriginResponse]
        self._heads = HeadReader()
        self._head: ResponseHead | None = None
        self._body: Pipe | None = None
        self._upload: asyncio.Task[None] | None = None
        self._watchdog: asyncio.TimerHandle | None = None
        """It runs on from one exchange to the next, and stops when it finds none under way."""
        self._timeouts: Timeouts
        self._timeout = 0.0
        self._quiet_checks = 0
        self._heard = False

    async def exchange(
        self, request: Request, head: bytes, chunked: bool, timeouts: Timeouts
    ) -> OriginResponse:
        """Returns when the response's head has come. Raises OriginError."""
        if self.transport.is_closing():
            raise OriginError("closed", "the origin closed the connection", unanswered=True)
        self.begin(request, head, timeouts, None)
        if request.body is not None and not request.websocket:
            self._upload = self.loop.create_task(self._send_body(request.body, chunked))
        try:
            return await self.expect_in_task(request)
        except asyncio.CancelledError:
            self.abandon(request)
            raise

    def begin(
        self, request: Request, head: bytes, timeouts: Timeouts, receiver: Receiver | None
    ) -> None:
        self._request, self._receiver, self._timeouts = request, receiver, timeouts
        self._heard = False
        self._watch(timeouts.head)
        self.write_last(head)

    def expect_in_task(self, request: Request) -> asyncio.Future[OriginResponse]:
        self._request, self._receiver, self._answer = request, None, self.loop.create_future()
        return self._answer

    def abandon(self, request: Request) -> None:
        """It does nothing if the exchange for `request` is over."""
        if self._request is request:
            self._finish(reusable=False)

    def data_received(self, data: bytes) -> None:
        """Bytes that nobody has asked for are not deferred: the next request might get them."""
        if self.deferred:
            self.catch_up()
        if self._receiver and self.backlog.connections > 1 and len(data) <= MAX_DEFERRED_READ:
            self.defer(data)
        else:
            self.read(data)

    def read(self, data: bytes) -> None:
        if (receiver := self._receiver) is not None:
            if (response := scan_whole_response(data)) is not None:
                self._request = self._receiver = None
                self._pool.release(self)
                receiver.received(response)
                return
            receiver.hand_over()
        self._heard = self.active = True
        if self._request is None:
            self.transport.abort()
            return
        try:
            at = 0
            while at < len(data) and self._head is None:
                at = self._read_head(self._request, data, at)
            if self._head is not None:
                self._read_body(self._head, data[at:])
        except Malformed as error:
            self._fail("malformed", f"the origin's response is not valid HTTP: {error}")

    def connection_lost(self, exc: Exception | None) -> None:
        self.catch_up()
        # An origin that refuses an upload may answer and close at once. Our next write then
        # fails, and the event loop gives up the connection with that answer still unread.
        plain = not isinstance(self.transport, Tls)
        if exc is not None and plain and (answer := unread_bytes(self.transport)):
            self.read(answer)
        if exc is None and self._head is not None and isinstance(self._head.body, UntilClose):
            self._end_body(reusable=False)
        elif self._head is not None:
            self._fail("closed", "the origin's response was cut short")
        else:
            self._fail("closed", "the origin closed the connection")
        super().connection_lost(exc)

    def _read_head(self, request: Request, data: bytes, start: int) -> int:
        """Returns the place up to which `data` has been dealt with."""
        whole, end = self._heads.read(data, start)
        if len(whole or self._heads.partial) > MAX_HEAD:
            raise Malformed(f"its header is over {MAX_HEAD} bytes")
        if whole is None:
            return end
        head = parse_response(whole, request.method)
        if head.status == 101:
            self._open_tunnel(request)
        elif head.status < 200:
            if request.interim is not None and head.status != 100:
                request.interim(head.status_line + end_to_end(head.fields).block + b"\r\n")
            return end
        self._head, self._body = head, Pipe(self._adjust_reading, self.backlog)
        if not self._answer.done():
            self._answer.set_result(
                OriginResponse(
                    head.status, head.status_line, head.fields, self._body, self._pool.site
                )
            )
        pause = self._timeouts.stream_pause if is_live_stream(head.fields) else self._timeouts.pause
        if pause != self._timeout and head.status != 101:
            self._watch(pause)
        return end

    def _read_body(self, head: ResponseHead, data: bytes) -> None:
        assert self._request is not None and self._body is not None
        piece, rest = head.body.feed(data)
        self._body.feed(piece)
        if rest is not None:
            self._end_body(head.keep_alive and not rest and self._request.body is None)

    def _end_body(self, reusable: bool) -> None:
        assert self._body is not None
        self._body.end()
        self._finish(reusable)

    def _open_tunnel(self, request: Request) -> None:
        if not request.websocket or request.body is None:
            raise Malformed("it switched protocols unasked")
        self._stop_watching()
        self._upload = self.loop.create_task(self._send_body(request.body, chunked=False))

    async def _send_body(self, body: Stream, chunked: bool) -> None:
        try:
            with contextlib.suppress(ConnectionError):  # `connection_lost` follows.
                await self.send_stream(body, chunked)
        except BrokenBody:
            self._upload = None
            self._fail(BROKEN_UPLOAD, "the request's body is malformed or cut short")

    def _adjust_reading(self) -> None:
        if self._body is None:
            return
        if self._body.closed and not self._body.ended:
            self._body.end("the reader has gone")
            self._finish(reusable=False)
        else:
            self.set_reading(not self._body.full)

    def _watch(self, timeout: float) -> None:
        if timeout != self._timeout:
            self._stop_watching()
        # A timer that is running already may fire at once, so its first check must not count.
        self._timeout, self._quiet_checks, self.active = timeout, 0, self._watchdog is not None
        if self._watchdog is None:
            self._watchdog = self.loop.call_later(
                timeout / _CHECKS_PER_TIMEOUT, self._check_progress
            )

    def _stop_watching(self) -> None:
        if self._watchdog is not None:
            self._watchdog.cancel()
            self._watchdog = None

    def _check_progress(self) -> None:
        """Only time spent waiting for the origin counts, not time spent waiting for the client."""
        self._watchdog = None
        if self._request is None:
            return
        uploading = self._upload is not None and not self._upload.done() and not self.blocked
        waiting = not (self.active or uploading or (self._body is not None and self._body.full))
        self._quiet_checks = self._quiet_checks + 1 if waiting else 0
        self.active = False
        if self._quiet_checks >= _CHECKS_PER_TIMEOUT:
            self._fail("timeout", f"the origin was silent for {self._timeout:g} s")
        else:
            delay = self._timeout / _CHECKS_PER_TIMEOUT
            self._watchdog = self.loop.call_later(delay, self._check_progress)

    def _fail(self, kind: str, text: str) -> None:
        if self._request is None:
            return
        if self._receiver is not None:
            self._receiver.hand_over()
        error = OriginError(kind, text, kind == "closed" and not self._heard)
        if self._body is not None:
            self._body.end(text)
            if not self._request.websocket:
                self._pool.body_failed(self._request, error)
        elif not self._answer.done():
            self._answer.set_exception(error)
        self._finish(reusable=False)

    def _finish(self, reusable: bool) -> None:
        if self._upload is not None:
            self._upload.cancel()
        if self._receiver is None:
            del self._answer  # It holds the response, or an error whose traceback refers to us.
        self._request = self._receiver = self._head = self._body = self._upload = None
        if reusable:
            self.set_reading(True)
            self._pool.release(self)
        else:
            self._stop_watching()
            self.transport.abort()
