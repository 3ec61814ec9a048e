"""One client's connection: one parser, and responses in the order of the requests.

Each request becomes a `Request`, and a task takes it through the flow.
"""

import asyncio
import logging
from collections import deque
from dataclasses import dataclass
from typing import Protocol

import httptools

from proxy.http.parsing import Refusal, check_head, check_size, has_body, wants_websocket
from proxy.http.peer import Peer
from proxy.http.pipe import Pipe
from proxy.limits import MAX_PIPELINED, TUNNEL_IDLE
from proxy.message import BrokenBody, Request, Response, own_response
from proxy.rules.fields import Line, render
from proxy.rules.forwarding import end_to_end

log = logging.getLogger(__name__)

SLICE = 8192
"""The parser is fed this much at a time, so that a limit is noticed soon after it is passed."""
HALF_CLOSED_GRACE = 1.0
LINGER = 2.0
"""Seconds for which input is discarded after the last response, so that a reset cannot lose it."""


class Service(Protocol):
    """What a connection needs from the server."""

    draining: bool

    async def respond(self, request: Request) -> Response: ...
    def answered(self, request: Request, version: str, status: int, sent: int) -> None: ...
    def refused(self, status: int) -> None: ...
    def opened(self, connection: "Connection") -> None: ...
    def closed(self, connection: "Connection") -> None: ...


@dataclass(slots=True)
class _Turn:
    request: Request
    version: str
    keep_alive: bool
    body: Pipe | None


class Connection(Peer):
    def __init__(self, service: Service) -> None:
        super().__init__()
        self._service = service
        self._parser = httptools.HttpRequestParser(self)
        self._client = b"unknown"
        self._target = b""
        self._lines: list[Line] = []
        self._unparsed = 0
        """Bytes since the last complete head or piece of body."""
        self._body: Pipe | None = None
        self._turns: deque[_Turn | Refusal] = deque()
        self._task: asyncio.Task[None] | None = None
        self._reframing = b""
        self._deaf = self._tunnel = self._half_closed = self._lingering = False
        self._quiet = 0.0
        self._unsent = 0

    @property
    def idle(self) -> bool:
        return self._task is None and not self._target

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if address := transport.get_extra_info("peername"):
            self._client = address[0].encode()
        self._service.opened(self)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._body is not None:
            self._body.end("the client has gone")
        if self._task is not None:
            self._task.cancel()
        self._service.closed(self)

    def eof_received(self) -> bool:
        """The client has left, or has only finished sending. It gets a moment to prove which."""
        self._half_closed = self.active = True
        return self._task is not None and self._body is None

    def data_received(self, data: bytes) -> None:
        if len(data) > SLICE and not (self._tunnel or self._deaf):
            for start in range(0, len(data), SLICE):
                self.data_received(data[start : start + SLICE])
        elif self._deaf:
            if self._tunnel and self._body is not None:
                self.active = True
                self._body.feed(data)
        else:
            self._parse(data)

    def on_url(self, piece: bytes) -> None:
        self._target += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        self._lines.append((name, value))

    def on_headers_complete(self) -> None:
        target, lines = self._target, self._lines
        self._target, self._lines, self.active = b"", [], True
        if self._unparsed > SLICE:
            check_size(target, len(target) + len(render(lines)))
        self._unparsed = 0
        if self._reframing:
            self._reframing = b""
        else:
            self._begin(target, lines)

    def on_body(self, data: bytes) -> None:
        assert self._body is not None
        self._unparsed, self.active = 0, True
        self._body.feed(data)

    def on_message_complete(self) -> None:
        if self._body is not None and not (self._tunnel or self._reframing):
            self._body.end()
            self._body, self._lines = None, []  # Trailers are dropped.
            self._adjust_reading()

    def refuse(self, refusal: Refusal) -> None:
        self._deaf = True
        if self._body is not None:  # Its request has begun, and must fail.
            self._body.end(str(refusal))
        self._enqueue(refusal)

    def check_time(self, elapsed: float, timeout: float) -> None:
        """Called regularly. Only time spent waiting for the client counts against it."""
        unsent = self.transport.get_write_buffer_size()
        if self.active or unsent != self._unsent:
            self._quiet, self._unsent, self.active = 0.0, unsent, False
            return
        self._quiet += elapsed
        if unsent:
            limit = timeout
        elif self._lingering or self._half_closed:
            limit = LINGER if self._lingering else HALF_CLOSED_GRACE
        elif self._tunnel:
            limit = TUNNEL_IDLE
        elif self._task is None or (self._body is not None and self._body.starved):
            limit = timeout
        else:
            self._quiet = 0.0
            return
        if self._quiet < limit:
            return
        if self._task is None and self._target and not (unsent or self._deaf):
            self.refuse(Refusal(408, f"the header took more than {timeout:g} s"))
        else:
            self.transport.abort()

    def _parse(self, data: bytes) -> None:
        self._unparsed += len(data)
        try:
            self._parser.feed_data(data)
            if self._unparsed > SLICE:
                check_size(self._target, self._unparsed)
        except httptools.HttpParserUpgrade as upgrade:
            self._deaf = self._deaf or self._tunnel
            self._parser = httptools.HttpRequestParser(self)
            self.data_received(self._reframing + data[upgrade.args[0] :])
        except httptools.HttpParserCallbackError as error:
            if not isinstance(error.__context__, Refusal):
                raise
            self.refuse(error.__context__)
        except httptools.HttpParserError as error:
            self.refuse(Refusal(400, f"malformed request: {error}"))
        except Refusal as refusal:
            self.refuse(refusal)

    def _begin(self, target: bytes, lines: list[Line]) -> None:
        parser = self._parser
        method, version = parser.get_method(), parser.get_http_version()
        target, fields = check_head(method, target, version, lines)
        self._tunnel = parser.should_upgrade() and wants_websocket(method, fields)
        if self._tunnel or has_body(fields):
            self._body = Pipe(self._adjust_reading)
        if parser.should_upgrade() and has_body(fields):
            # The parser stops at any upgrade. We decline this one, so a new parser must be told
            # how the body is framed.
            framing = (b"content-length", b"transfer-encoding")
            kept = [line for line in fields.lines if line[0].lower() in framing]
            self._reframing = b"POST / HTTP/1.1\r\n%b\r\n" % render(kept)
        interim = self._send_interim if version == "1.1" else None
        request = Request(
            method, target, end_to_end(fields), self._client, self._body, self._tunnel, interim
        )
        keep_alive = parser.should_keep_alive() and not self._tunnel
        self._enqueue(_Turn(request, version, keep_alive, self._body))

    def _enqueue(self, turn: _Turn | Refusal) -> None:
        self._turns.append(turn)
        if self._task is None and not self._lingering:
            self._task = asyncio.get_running_loop().create_task(self._work())
        elif len(self._turns) >= MAX_PIPELINED:
            self._adjust_reading()

    def _adjust_reading(self) -> None:
        full = len(self._turns) >= MAX_PIPELINED or (self._body is not None and self._body.full)
        self.set_reading(self._lingering or not full)

    def _send_interim(self, head: bytes) -> None:
        if not (self.blocked or self.transport.is_closing()):
            self.transport.write(head)

    async def _work(self) -> None:
        try:
            while self._turns:
                turn = self._turns.popleft()
                self._adjust_reading()
                if isinstance(turn, Refusal):
                    await self._send_refusal(turn)
                elif await self._take_turn(turn):
                    continue
                self._hang_up()
            if self._half_closed:
                self.transport.close()
        except (BrokenBody, ConnectionError):
            self.transport.close()
        except Exception:
            log.exception("a request failed")
            self.transport.close()
        finally:
            self._task = None

    async def _send_refusal(self, refusal: Refusal) -> None:
        self._service.refused(refusal.status)
        response = own_response(refusal.status, str(refusal), b"detail=refused")
        assert isinstance(response.body, bytes)
        await self.send(response.head, b"Connection: close\r\n\r\n", response.body)

    async def _take_turn(self, turn: _Turn) -> bool:
        """Answer one request. Returns whether the connection stays open."""
        request = turn.request
        expects = turn.body and request.fields.values.get(b"expect", b"").lower() == b"100-continue"
        if expects and request.interim is not None:
            request.interim(b"HTTP/1.1 100 Continue\r\n\r\n")
        response = await self._service.respond(request)
        body, sent = response.body, 0
        bodiless = request.method == b"HEAD" or response.status in (204, 304)
        chunked = not (
            response.sized or bodiless or response.status == 101 or turn.version == "1.0"
        )
        keep_alive = turn.keep_alive and (response.sized or bodiless or chunked)
        keep_alive &= not self._service.draining and (turn.body is None or turn.body.ended)
        ending = _ending(response.status, turn.version, keep_alive, chunked)
        try:
            if bodiless:
                await self.send(response.head, ending)
            elif isinstance(body, bytes | memoryview):
                await self.send(response.head, ending, body)
                sent = len(body)
            else:
                await self.send(response.head, ending)
                sent = await self.send_stream(body, chunked)
        except BrokenBody:
            if not (response.sized or chunked):  # An orderly close would pass for the body's end.
                self.reset()
            raise
        finally:
            if not isinstance(body, bytes | memoryview):
                body.close()
            self._service.answered(request, turn.version, response.status, sent)
        return keep_alive

    def _hang_up(self) -> None:
        unread = self._deaf or self._body is not None or bool(self._turns)
        self._turns.clear()
        if unread and not (self._tunnel or self._half_closed or self.transport.is_closing()):
            self._deaf = self._lingering = True
            self.set_reading(True)
            self.transport.write_eof()
        else:
            self.transport.close()


def _ending(status: int, version: str, keep_alive: bool, chunked: bool) -> bytes:
    """The hop-by-hop fields, and the empty line."""
    if status == 101:
        return b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
    framing = b"Transfer-Encoding: chunked\r\n" if chunked else b""
    if not keep_alive:
        return framing + b"Connection: close\r\n\r\n"
    return framing + (b"Connection: keep-alive\r\n\r\n" if version == "1.0" else b"\r\n")
