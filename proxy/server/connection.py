"""One client's connection: one parser for all of its requests.

A plain GET with nothing ahead of it is offered to the fast path, inside the parser's callback. Any
other request, and any that the fast path declines, becomes a turn for the responder.
"""

import asyncio
from collections.abc import Callable
from typing import Protocol

import httptools

from proxy.http.message import Request
from proxy.http.pipe import Pipe
from proxy.limits import MAX_PIPELINED, TUNNEL_IDLE
from proxy.rules.fields import Fields, Line, render
from proxy.rules.forwarding import end_to_end
from proxy.rules.reuse import traits_of
from proxy.server.requests import (
    Refusal,
    check_head,
    check_size,
    has_body,
    refusal_for,
    wants_websocket,
)
from proxy.server.responder import Handler, Responder, Turn

SLICE = 8192
"""The parser is fed this much at a time, so that a limit is noticed soon after it is passed."""
HALF_CLOSED_GRACE = 1.0
LINGER = 2.0
"""Seconds for which input is discarded after the last response, so that a reset cannot lose it."""


AnswerAtOnce = Callable[[bytes, Fields, int], tuple[bytes, ...] | None]


class Service(Handler, Protocol):
    """What a connection needs from the server."""

    answer_at_once: AnswerAtOnce

    def opened(self, connection: "Connection") -> None: ...
    def closed(self, connection: "Connection") -> None: ...


class Connection(Responder):
    def __init__(self, service: Service) -> None:
        super().__init__(service)
        self._service = service
        self._parser = httptools.HttpRequestParser(self)
        self._client = b"unknown"
        self._target = b""
        self._lines: list[Line] = []
        self._unparsed = 0
        """Bytes since the last complete head or piece of body."""
        self._body: Pipe | None = None
        self._answer_at_once = service.answer_at_once
        # The fields of the last plain GET. A client's next request usually has the very same.
        self._plain_lines: list[Line] | None = None
        self._plain_fields = Fields([])
        self._plain_traits = 0
        self._names_connection = False
        self._reframing = b""
        self._deaf = self._tunnel = self._lingering = False
        self._quiet = 0.0
        self._unsent = 0

    @property
    def idle(self) -> bool:
        return self.task is None and not self._target

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if address := transport.get_extra_info("peername"):
            self._client = address[0].encode()
        self._service.opened(self)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._body is not None:
            self._body.end("the client has gone")
        if self.task is not None:
            self.task.cancel()
        self._service.closed(self)
        del self._parser  # It refers back to us, and full collections are rare.

    def eof_received(self) -> bool:
        """The client has left, or has only finished sending. It gets a moment to prove which."""
        self.half_closed = self.active = True
        return self.task is not None and self._body is None

    def data_received(self, data: bytes) -> None:
        if self._deaf:
            if self._tunnel and self._body is not None:
                self.active = True
                self._body.feed(data)
            return
        if (size := len(data)) > SLICE:
            for start in range(0, size, SLICE):
                self.data_received(data[start : start + SLICE])
            return
        self._unparsed += size
        try:
            self._parser.feed_data(data)
            if self._unparsed > SLICE:
                check_size(self._target, self._unparsed)
            return
        except httptools.HttpParserUpgrade as upgrade:
            rest = data[upgrade.args[0] :]
        except (httptools.HttpParserError, Refusal) as error:
            self.refuse(refusal_for(error))
            return
        # Outside the handler, or the next error's context would be this upgrade.
        self._deaf = self._deaf or self._tunnel
        self._parser = httptools.HttpRequestParser(self)
        self.data_received(self._reframing + rest)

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
        parser = self._parser
        if self._reframing:
            self._reframing = b""
        elif not (
            parser.get_method() == b"GET"
            and parser.should_keep_alive()
            and target[:1] == b"/"
            and (lines == self._plain_lines or self._is_plain(target, lines))
            # Only with `Connection` can a request in another version be kept alive.
            and (not self._names_connection or parser.get_http_version() == "1.1")
        ):
            self._begin(target, lines)
        elif (
            self.task is None
            and not (self.blocked or self.transport.is_closing())
            and (answer := self._answer_at_once(target, self._plain_fields, self._plain_traits))
        ):
            if len(answer) == 1:
                self.transport.write(answer[0])
            else:
                self.transport.writelines(answer)
            if (access_log := self._service.access_log) is not None:
                sent = sum(map(len, answer)) - answer[0].index(b"\r\n\r\n") - 4
                access_log.record(self._plain_request(target), "1.1", 200, sent)
        else:
            self._enqueue(Turn(self._plain_request(target), "1.1", True, None))

    def on_body(self, data: bytes) -> None:
        assert self._body is not None
        self._unparsed, self.active = 0, True
        self._body.feed(data)

    def on_message_complete(self) -> None:
        if self._body is not None and not (self._tunnel or self._reframing):
            self._body.end()
            self._body, self._lines = None, []  # Trailers are dropped.
            self.adjust_reading()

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
        elif self._lingering or self.half_closed:
            limit = LINGER if self._lingering else HALF_CLOSED_GRACE
        elif self._tunnel:
            limit = TUNNEL_IDLE
        elif self.task is None or (self._body is not None and self._body.starved):
            limit = timeout
        else:
            self._quiet = 0.0
            return
        if self._quiet < limit:
            return
        if self.task is None and self._target and not (unsent or self._deaf):
            self.refuse(Refusal(408, f"the header took more than {timeout:g} s"))
        else:
            self.transport.abort()

    def _is_plain(self, target: bytes, lines: list[Line]) -> bool:
        """Whether a GET with these fields needs nothing of the connection but its answer."""
        version = self._parser.get_http_version()
        _, fields = check_head(b"GET", target, version, lines)
        if version != "1.1" or has_body(fields) or b"upgrade" in fields.values:
            return False
        self._plain_lines, self._names_connection = lines, b"connection" in fields.values
        self._plain_fields = end_to_end(fields)
        self._plain_traits = traits_of(self._plain_fields)
        return True

    def _plain_request(self, target: bytes) -> Request:
        return Request(b"GET", target, self._plain_fields, self._client, interim=self.send_interim)

    def _begin(self, target: bytes, lines: list[Line]) -> None:
        parser = self._parser
        method, version = parser.get_method(), parser.get_http_version()
        target, fields = check_head(method, target, version, lines)
        self._tunnel = parser.should_upgrade() and wants_websocket(method, fields)
        if self._tunnel or has_body(fields):
            self._body = Pipe(self.adjust_reading)
        if parser.should_upgrade() and has_body(fields):
            # The parser stops at any upgrade. We decline this one, so a new parser must be told
            # how the body is framed.
            framing = (b"content-length", b"transfer-encoding")
            kept = [line for line in fields.lines if line[0].lower() in framing]
            self._reframing = b"POST / HTTP/1.1\r\n%b\r\n" % render(kept)
        interim = self.send_interim if version == "1.1" else None
        request = Request(
            method, target, end_to_end(fields), self._client, self._body, self._tunnel, interim
        )
        keep_alive = parser.should_keep_alive() and not self._tunnel
        self._enqueue(Turn(request, version, keep_alive, self._body))

    def _enqueue(self, turn: Turn | Refusal) -> None:
        self.turns.append(turn)
        if self.task is None and not self._lingering:
            self.task = self.loop.create_task(self.take_turns())
        elif len(self.turns) >= MAX_PIPELINED:
            self.adjust_reading()

    def adjust_reading(self) -> None:
        full = len(self.turns) >= MAX_PIPELINED or (self._body is not None and self._body.full)
        self.set_reading(self._lingering or not full)

    def hang_up(self) -> None:
        unread = self._deaf or self._body is not None or bool(self.turns)
        self.turns.clear()
        if unread and not (self._tunnel or self.half_closed or self.transport.is_closing()):
            self._deaf = self._lingering = True
            self.set_reading(True)
            self.transport.write_eof()
        else:
            self.transport.close()
