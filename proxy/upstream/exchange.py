"""One connection to the origin, carrying one exchange at a time.

It goes back to the pool only if the request was sent whole, the response was read whole, and not
one byte followed it. Anything else could give the next client this one's answer.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import httptools

from proxy.http.message import BrokenBody, Request, Stream, status_line
from proxy.http.peer import Peer
from proxy.http.pipe import Pipe
from proxy.limits import MAX_HEAD
from proxy.rules.fields import Fields, Line, render
from proxy.rules.forwarding import end_to_end

ERROR_KINDS = ("unreachable", "tls", "timeout", "closed", "malformed")
BROKEN_UPLOAD = "not-at-fault"
_CHECKS_PER_TIMEOUT = 4


class OriginError(Exception):
    def __init__(self, kind: str, text: str, unanswered: bool = False) -> None:
        super().__init__(text)
        self.kind = kind
        self.unanswered = unanswered
        """The connection closed before any byte of a response, as an idle one may at any time."""

    @property
    def status(self) -> int:
        return {"timeout": 504, BROKEN_UPLOAD: 400}.get(self.kind, 502)


@dataclass(slots=True)
class OriginResponse:
    status: int
    status_line: bytes
    fields: Fields
    body: Pipe


class OriginConnection(Peer):
    def __init__(self, timeout: float, release: Callable[["OriginConnection"], None]) -> None:
        super().__init__()
        self._timeout = timeout
        self._release = release
        self._parser = httptools.HttpResponseParser(self)
        self._request: Request | None = None
        self._answer: asyncio.Future[OriginResponse]
        self._body: Pipe | None = None
        self._upload: asyncio.Task[None] | None = None
        self._watchdog: asyncio.TimerHandle
        self._phrase = b""
        self._lines: list[Line] = []
        self._head_size = 0
        self._quiet_checks = 0
        self._heard = self._ends_at_close = self._reusable = self._tunnel = False

    async def exchange(self, request: Request, head: bytes, chunked: bool) -> OriginResponse:
        if self.transport.is_closing():
            raise OriginError("closed", "the origin closed the connection", unanswered=True)
        loop = self.loop
        self._request, self._answer = request, loop.create_future()
        self._heard = self.active = False
        self._quiet_checks = 0
        self._watchdog = loop.call_later(self._timeout / _CHECKS_PER_TIMEOUT, self._check_progress)
        self.transport.write(head)
        if request.body is not None and not request.websocket:
            self._upload = loop.create_task(self._send_body(request.body, chunked))
        try:
            return await self._answer
        except asyncio.CancelledError:
            if self._request is request:
                self._fail("closed", "the client has gone")
            raise

    def data_received(self, data: bytes) -> None:
        self._heard = self.active = True
        if self._request is None:
            self.transport.abort()
        elif self._tunnel and self._body is not None:
            self._body.feed(data)
        else:
            self._parse(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._body is not None and self._ends_at_close and exc is None:
            self._body.end()
        self._fail("closed", "the origin closed the connection")
        del self._parser  # It refers back to us, and full collections are rare.

    def on_message_begin(self) -> None:
        if self._body is not None:
            raise ValueError("bytes after the response")
        self._phrase, self._lines = b"", []

    def on_status(self, piece: bytes) -> None:
        self._phrase += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        self._lines.append((name, value))

    def on_headers_complete(self) -> None:
        assert self._request is not None
        request, status = self._request, self._parser.get_status_code()
        fields, self._lines = (
            Fields(self._lines),
            [],
        )  # Trailers go to the new list, and no further.
        if self._head_size > MAX_HEAD and len(render(fields.lines)) > MAX_HEAD:
            raise ValueError("head too large")
        self._head_size = 0
        coding = fields.values.get(b"transfer-encoding", b"").lower()
        if status < 100 or (status == 101 and not request.websocket):
            raise ValueError("unexpected status")
        if coding and any(name in coding for name in (b"gzip", b"deflate", b"compress", b",")):
            raise ValueError("a transfer coding that was not asked for")
        first_line = status_line(status, self._phrase)
        if status < 200 and status != 101:
            if request.interim is not None and status != 100:
                request.interim(first_line + render(end_to_end(fields).lines) + b"\r\n")
            return
        self._body = Pipe(self._adjust_reading)
        self._ends_at_close = coding != b"chunked" and b"content-length" not in fields.values
        self._reusable = self._parser.should_keep_alive() and not request.websocket
        if request.method == b"HEAD":
            self._body.end()
        if not self._answer.done():
            self._answer.set_result(OriginResponse(status, first_line, fields, self._body))

    def on_body(self, data: bytes) -> None:
        if self._body is None or self._body.ended:
            raise ValueError("a body where none belongs")
        self._head_size = 0
        self._body.feed(data)

    def on_message_complete(self) -> None:
        if self._body is not None and not self._parser.should_upgrade():
            self._body.end()

    def _parse(self, data: bytes) -> None:
        assert self._request is not None
        self._head_size += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._open_tunnel(data[upgrade.args[0] :])
        except httptools.HttpParserError:
            self._fail("malformed", "the origin's response is not valid HTTP, or is over a limit")
        else:
            if self._head_size > MAX_HEAD:
                self._fail("malformed", f"the origin's header is over {MAX_HEAD} bytes")
            elif self._body is not None and self._body.ended:
                if self._request.method == b"HEAD":  # The parser still expects the body.
                    self._parser = httptools.HttpResponseParser(self)
                self._finish(self._reusable and (self._upload is None or self._upload.done()))

    def _open_tunnel(self, early: bytes) -> None:
        request = self._request
        if request is None or request.body is None or self._body is None or not request.websocket:
            self._fail("malformed", "the origin switched protocols unasked")
            return
        self._tunnel = self._ends_at_close = True
        self._watchdog.cancel()
        self._body.feed(early)
        self._upload = asyncio.create_task(self._send_body(request.body, chunked=False))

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
            self._fail("closed", "the reader has gone")
        else:
            self.set_reading(not self._body.full)

    def _check_progress(self) -> None:
        """Only time spent waiting for the origin counts, not time spent waiting for the client."""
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
        if self._body is not None:
            self._body.end(text)
        elif not self._answer.done():
            self._answer.set_exception(
                OriginError(kind, text, kind == "closed" and not self._heard)
            )
        self._finish(reusable=False)

    def _finish(self, reusable: bool) -> None:
        self._watchdog.cancel()
        if self._upload is not None:
            self._upload.cancel()
        self._request = self._body = self._upload = None
        if reusable:
            self.set_reading(True)
            self._release(self)
        else:
            self.transport.abort()
