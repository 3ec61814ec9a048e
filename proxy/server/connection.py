"""One client's connection: it reads the requests, and keeps the client's time.

A plain GET with nothing ahead of it is offered to the fast path as soon as it is read. Any other
request, and any that the fast path declines, becomes a turn for the responder.
"""

import asyncio
import re
from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

from proxy.http.framing import Decoder, UntilClose
from proxy.http.heads import Malformed, end_of_head
from proxy.http.message import Request
from proxy.http.pipe import Pipe
from proxy.limits import MAX_PIPELINED, MAX_TARGET, TUNNEL_IDLE
from proxy.rules.forwarding import end_to_end
from proxy.server.requests import Refusal, RequestHead, check_partial_head, parse_request
from proxy.server.responder import Handler, Responder, Turn

HALF_CLOSED_GRACE = 1.0
LINGER = 2.0
"""After the last response, input is discarded until the client has been quiet for this long.
Closing sooner would send a reset, and the client could lose that response."""

_plain_get = re.compile(rb"GET (/[^\x00-\x20\x7f]{0,%d}) HTTP/1\.1\r\n" % (MAX_TARGET - 1)).match
_empty_lines = re.compile(rb"[\r\n]+").match

AnswerAtOnce = Callable[[bytes, Request], tuple[bytes, ...] | None]


class Service(Handler, Protocol):
    """What a connection needs from the server."""

    answer_at_once: AnswerAtOnce

    def opened(self, connection: "Connection") -> None: ...
    def closed(self, connection: "Connection") -> None: ...


class Input(Enum):
    """What the client's next bytes are."""

    HEAD = auto()
    BODY = auto()
    TUNNEL = auto()
    NONE = auto()
    """It has sent its last request."""
    UNWANTED = auto()
    """They follow a refused or a last request, and are discarded."""
    LINGERING = auto()
    """The same, once the last response has been written."""


_HEAD = Input.HEAD


class Connection(Responder):
    def __init__(self, service: Service, secure: bool) -> None:
        super().__init__(service)
        self._service = service
        self._answer_at_once = service.answer_at_once
        self._client = b"unknown"
        self._secure = secure
        self._input = self._after_body = Input.HEAD
        self._unread = b""
        """The start of a head, or requests that wait for the turns ahead of them to be taken."""
        self._searched = 0
        """How much of `_unread` is known not to hold the end of a head."""
        self._body: Pipe | None = None
        self._decoder: Decoder = UntilClose()
        # The last plain GET, and its fields as sent. The next request usually has the very same.
        self._plain: Request
        self._plain_block = b""
        self._quiet = self._lingered = 0.0
        self._unsent = 0

    @property
    def idle(self) -> bool:
        return self.task is None and not self._unread

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if address := transport.get_extra_info("peername"):
            self._client = address[0].encode()
        self._service.opened(self)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._body is not None:
            self._body.end("the client has gone")
            self._body = None  # It refers back to us, and full collections are rare.
        if self.task is not None:
            self.task.cancel()
        self._service.closed(self)

    def eof_received(self) -> bool:
        """The client has left, or has only finished sending. It gets a moment to prove which."""
        self.half_closed = self.active = True
        return self.task is not None and self._body is None

    def data_received(self, data: bytes) -> None:
        if self._unread:
            data, self._unread = self._unread + data, b""
        at, size = 0, len(data)
        try:
            while at < size:
                if self._input is not _HEAD:
                    at = size - len(self._read_other(data[at:]))
                elif self.turns and len(self.turns) >= MAX_PIPELINED:
                    self._unread = data[at:]
                    return
                elif (
                    (line := _plain_get(data, at))
                    and (block := self._plain_block)
                    and data.startswith(block, end := line.end())
                ):
                    at, self._searched = end + len(block), 0
                    self._take_plain_get(line[1])
                else:
                    at = self._read_head(data, at)
        except Malformed as error:
            self.refuse(Refusal(400, f"malformed request: {error}"))
        except Refusal as refusal:
            self.refuse(refusal)

    def refuse(self, refusal: Refusal) -> None:
        self._input, self._unread = Input.UNWANTED, b""
        if self._body is not None:  # Its request has begun, and must fail.
            self._body.end(str(refusal))
        self._enqueue(refusal)

    def check_time(self, elapsed: float, timeout: float) -> None:
        """Called regularly. Only time spent waiting for the client counts against it."""
        unsent = self.transport.get_write_buffer_size()
        if self._input is Input.LINGERING and not unsent:
            self._lingered += elapsed
        if (self.active or unsent != self._unsent) and self._lingered < timeout:
            self._quiet, self._unsent, self.active = 0.0, unsent, False
            return
        limit = timeout if unsent else self._longest_silence(timeout)
        self._quiet = 0.0 if limit is None else self._quiet + elapsed
        if limit is None or self._quiet < limit:
            return
        if self.task is None and self._unread and not unsent:
            self.refuse(Refusal(408, f"the header took more than {timeout:g} s"))
        else:
            self.transport.abort()

    def adjust_reading(self) -> None:
        if self._unread and len(self.turns) < MAX_PIPELINED:
            self.data_received(b"")
        full = len(self.turns) >= MAX_PIPELINED or (self._body is not None and self._body.full)
        self.set_reading(self._input is Input.LINGERING or not full)

    def hang_up(self) -> None:
        more_may_come = self._input in (Input.BODY, Input.UNWANTED) or self.turns or self._unread
        self.turns.clear()
        self._unread = b""
        if more_may_come and not (self.half_closed or self.transport.is_closing()):
            self._input = Input.LINGERING
            self.set_reading(True)
            self.transport.write_eof()
        else:
            self._input = Input.UNWANTED
            self.transport.close()

    def _longest_silence(self, timeout: float) -> float | None:
        """None while it is the client that waits for us."""
        if self._input is Input.LINGERING:
            return LINGER
        if self.half_closed:
            return HALF_CLOSED_GRACE
        if self._input is Input.TUNNEL:
            return TUNNEL_IDLE
        if self.task is None or (self._body is not None and self._body.starved):
            return timeout
        return None

    def _read_head(self, data: bytes, start: int) -> int:
        """Returns the place up to which `data` has been dealt with."""
        if skipped := _empty_lines(data, start):
            return skipped.end()
        end = end_of_head(data, start + self._searched)
        if end is None:
            self._unread, self._searched = data[start:], max(0, len(data) - start - 2)
            check_partial_head(self._unread)
            return len(data)
        head, self._searched = parse_request(data[start:end]), 0
        line = _plain_get(data, start)
        if line and head.keep_alive and head.body is None:
            self._plain_block, fields = data[line.end() : end], end_to_end(head.fields)
            self._plain = Request(b"GET", b"", fields, self._client, secure=self._secure)
            self._take_plain_get(head.target)
        else:
            self._begin(head)
        return end

    def _read_other(self, data: bytes) -> bytes:
        """Take bytes that are not a head's. Returns those that follow a body."""
        if self._input in (Input.BODY, Input.TUNNEL):
            assert self._body is not None
            self.active = True
            piece, rest = self._decoder.feed(data)
            self._body.feed(piece)
            if rest is not None:
                self._body.end()
                self._body, self._input = None, self._after_body
                self.adjust_reading()
            return rest or b""
        if self._input is Input.LINGERING:
            self.active = True
        else:
            self._input = Input.UNWANTED
        return b""

    def _take_plain_get(self, target: bytes) -> None:
        self.active = True
        if (
            self.task is None
            and not (self.blocked or self.transport.is_closing())
            and (answer := self._answer_at_once(target, self._plain))
        ):
            if len(answer) == 1:
                self.transport.write(answer[0])
            else:
                self.transport.writelines(answer)
        else:
            self._enqueue(Turn(self._plain_request(target), True, None))

    def _plain_request(self, target: bytes) -> Request:
        plain = self._plain
        request = Request(b"GET", target, plain.fields, plain.client, interim=self.send_interim)
        request.secure, request.memo = plain.secure, plain.memo
        return request

    def _begin(self, head: RequestHead) -> None:
        self.active = True
        self._input = self._after_body = Input.HEAD if head.keep_alive else Input.NONE
        if head.websocket or head.body is not None:
            self._input = Input.TUNNEL if head.websocket else Input.BODY
            self._body, self._decoder = Pipe(self.adjust_reading), head.body or UntilClose()
        interim = self.send_interim if head.version == "1.1" else None
        fields = end_to_end(head.fields)
        request = Request(
            head.method, head.target, fields, self._client, self._body, head.websocket, interim
        )
        request.version, request.secure = head.version, self._secure
        self._enqueue(Turn(request, head.keep_alive, self._body))

    def _enqueue(self, turn: Turn | Refusal) -> None:
        self.turns.append(turn)
        if self.task is None:
            self.task = self.loop.create_task(self.take_turns())
        elif len(self.turns) >= MAX_PIPELINED:
            self.set_reading(False)
