"""Reading a connection's requests.

A plain GET with nothing ahead of it is offered to the fast path as soon as it is read. Any other
request, and any that the fast path declines, becomes a turn for the responder.
"""

import asyncio
import re
from collections.abc import Callable
from enum import Enum, auto

from proxy.http.framing import Chunked, Decoder, UntilClose
from proxy.http.heads import HeadReader, Malformed
from proxy.http.message import Request
from proxy.http.pipe import Pipe
from proxy.limits import MAX_HEAD, MAX_PIPELINED, MAX_TARGET, STREAM_WINDOW
from proxy.rules.forwarding import end_to_end
from proxy.server.requests import COPIES, Refusal, RequestHead, check_partial_head, parse_request
from proxy.server.responder import ORDINARY_TURN, Handler, Responder, Turn

PARSE_STEP = 32 * 1024
"""Bytes of heads or chunks that are parsed before other clients get their turn."""
MAX_KEPT_REQUEST = 32 * 1024
"""The memory that a connection's last plain GET may take and still be kept."""

_plain_get = re.compile(rb"GET (/[^\x00-\x20\x7f#]{0,%d}+) HTTP/1\.1\r\n" % (MAX_TARGET - 1)).match

AnswerAtOnce = Callable[[bytes, Request], tuple[bytes, ...] | None]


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


class RequestReader(Responder):
    def __init__(self, handler: Handler, answer_at_once: AnswerAtOnce, secure: bool) -> None:
        super().__init__(handler)
        self._answer_at_once = answer_at_once
        self._client = b"unknown"
        self._secure = secure
        self._input = self._after_body = Input.HEAD
        self._heads = HeadReader()
        self._checked = 0
        """How long the partial head was when it was last checked."""
        self._unread, self._unread_from = b"", 0
        """A read of which the rest waits for its turn. Meanwhile nothing more is read."""
        self._holds_more = False
        """This read has brought more than one ordinary request."""
        self._next_step: asyncio.Handle | None = None
        self._body: Pipe | None = None
        self._decoder: Decoder = UntilClose()
        # The last plain GET, and its fields as sent. The next request usually has the very same.
        self._plain: Request
        self._plain_block, self._plain_memory = b"", 0

    @property
    def idle(self) -> bool:
        return self.task is None and not (self._unread or self._heads.partial)

    def eof_received(self) -> bool:
        """The client has left, or has only finished sending. It gets a moment to prove which."""
        self.half_closed = self.active = True
        return bool(self._unread) or (self.task is not None and self._body is None)

    def data_received(self, data: bytes) -> None:
        at = 0
        if self._unread:
            data, at, self._unread = self._unread + data, self._unread_from, b""
        size, stop = len(data), at + PARSE_STEP
        try:
            while at < size:
                if at >= stop or (self.turns and self._waits_for_turns):
                    self._put_off(data, at)
                    break
                if self._input is not _HEAD:
                    at = self._read_other(data, at)
                elif (
                    (block := self._plain_block)
                    and (line := _plain_get(data, at))
                    and data.startswith(block, end := line.end())
                    and not self._heads.partial
                ):
                    at = end + len(block)
                    self._take_plain_get(line[1])
                else:
                    at = self._read_head(data, at)
        except Malformed as error:
            self.refuse(Refusal(400, f"malformed request: {error}"))
        except Refusal as refusal:
            self.refuse(refusal)
        if self._holds_more or self._body or self._unread or self._heads.partial:
            self._holds_more = False
            self._charge_for_input()

    def refuse(self, refusal: Refusal) -> None:
        self._discard_input()
        if self._body is not None:  # Its request has begun, and must fail.
            self._body.end(str(refusal))
        self._enqueue(refusal.with_traceback(None))  # Its frames would keep what was read.

    def adjust_reading(self) -> None:
        if not (self._unread or self.turns or self._body):
            self.set_reading(True)
            return
        if self._unread and self._next_step is None and not self._waits_for_turns:
            self._next_step = self.loop.call_soon(self._read_on)
        full = self._unread or self._waits_for_turns or (self._body is not None and self._body.full)
        self.set_reading(self._input is Input.LINGERING or not full)

    def hang_up(self) -> None:
        has_sent_more = self.turns or self._unread or self._heads.partial
        more_may_come = self._input in (Input.BODY, Input.UNWANTED) or has_sent_more
        self.turns.clear()
        self._discard_input()
        if more_may_come and not (self.half_closed or self.transport.is_closing()):
            self._input = Input.LINGERING
            self.set_reading(True)
            self.transport.write_eof()
        else:
            self.transport.close()

    @property
    def has_input_left(self) -> bool:
        return bool(self._unread)

    @property
    def _waits_for_turns(self) -> bool:
        if self._input is not _HEAD or not self.turns:
            return False
        memory = sum(turn.memory for turn in self.turns if isinstance(turn, Turn))
        return len(self.turns) >= MAX_PIPELINED or memory > STREAM_WINDOW

    def _charge_for_input(self) -> None:
        raise NotImplementedError

    def _put_off(self, data: bytes, at: int) -> None:
        self._unread, self._unread_from = data, at
        self.adjust_reading()

    def _read_on(self) -> None:
        self._next_step = None
        self.data_received(b"")
        self.adjust_reading()
        if self.half_closed and self.idle:
            self.transport.close()

    def _discard_input(self) -> None:
        self._input, self._unread = Input.UNWANTED, b""
        self._heads.partial.clear()

    def _read_head(self, data: bytes, start: int) -> int:
        """Returns the place up to which `data` has been dealt with."""
        whole, end = self._heads.read(data, start)
        if whole is None:
            size = len(partial := self._heads.partial)
            if size > min(2 * self._checked, MAX_HEAD):  # A check reads it from its start.
                self._checked = size
                check_partial_head(partial)
            return end
        head, line, self._checked = parse_request(whole), _plain_get(whole), 0
        if line and head.keep_alive and head.body is None:
            self._plain_block, self._plain_memory = whole[line.end() :], head.memory
            fields = end_to_end(head.fields)
            self._plain = Request(b"GET", b"", fields, self._client, secure=self._secure)
            self._take_plain_get(head.target)
            if head.memory > MAX_KEPT_REQUEST:
                self._plain_block = b""
                del self._plain
        else:
            self._begin(head)
        return end

    def _read_other(self, data: bytes, start: int) -> int:
        """Likewise for bytes that are not a head's."""
        if self._input is Input.LINGERING:
            self.active = True
        elif self._input not in (Input.BODY, Input.TUNNEL):
            self._input = Input.UNWANTED
        else:
            assert self._body is not None
            self.active = True
            taken = data[start : start + PARSE_STEP if isinstance(self._decoder, Chunked) else None]
            piece, rest = self._decoder.feed(taken)
            self._body.feed(piece)
            if rest is not None:
                self._holds_more = True
                self._body.end()
                self._body, self._input = None, self._after_body
                self.adjust_reading()
            return start + len(taken) - len(rest or b"")
        return len(data)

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
                self.write(*answer)
        else:
            memory = self._plain_memory + COPIES * len(target)
            self._enqueue(Turn(self._plain_request(target), True, None, memory))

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
            self._body, self._decoder = (
                Pipe(self.adjust_reading, self.backlog),
                head.body or UntilClose(),
            )
        interim = self.send_interim if head.version == "1.1" else None
        fields = end_to_end(head.fields)
        request = Request(
            head.method, head.target, fields, self._client, self._body, head.websocket, interim
        )
        request.version, request.secure = head.version, self._secure
        self._enqueue(Turn(request, head.keep_alive, self._body, head.memory))

    def _enqueue(self, turn: Turn | Refusal) -> None:
        if self.task or isinstance(turn, Refusal) or turn.body or turn.memory > ORDINARY_TURN:
            self._holds_more = True
        self.turns.append(turn)
        if self.task is None:
            self.task = self.loop.create_task(self.take_turns())
        elif self._waits_for_turns:
            self.set_reading(False)
