"""Reading a connection's requests.

A GET or a HEAD with nothing ahead of it is offered to the pipeline's short ways as soon as it is
read. Any other, and any that they decline, is queued for the responder.
"""

import asyncio
from enum import Enum, auto

from proxy.http.batching import MAX_DEFERRED_READ
from proxy.http.framing import Chunked, Decoder, UntilClose
from proxy.http.heads import HeadReader, Malformed
from proxy.http.message import Request
from proxy.http.peer import LONG_WRITE
from proxy.http.pipe import Pipe
from proxy.http.requests import (
    Refusal,
    RequestHead,
    check_partial_head,
    parse_request,
    scan_request,
)
from proxy.limits import MAX_HEAD, MAX_PIPELINED, STREAM_WINDOW
from proxy.rules.fields import summarize
from proxy.rules.forwarding import end_to_end
from proxy.server.responder import ORDINARY_REQUEST, Handler, QueuedRequest, Responder

PARSE_STEP = 32 * 1024
"""Bytes of heads or chunks that are parsed before other clients get their turn."""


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
    def __init__(self, handler: Handler, address: bytes, secure: bool) -> None:
        super().__init__(handler)
        self.address, self.secure, self.can_wait = address, secure, True
        self._input = self._after_body = Input.HEAD
        self._heads = HeadReader()
        self._checked = 0
        """How long the partial head was when it was last checked."""
        self._unread, self._unread_from = b"", 0
        """A read of which the rest waits. Meanwhile nothing more is read."""
        self._holds_more = False
        """This read has brought more than one ordinary request."""
        self._next_step: asyncio.Handle | None = None
        self._body: Pipe | None = None
        self._decoder: Decoder

    @property
    def idle(self) -> bool:
        return self.work is None and not (self._unread or self._heads.partial or self.deferred)

    def eof_received(self) -> bool:
        """The client has left, or has only finished sending. It gets a moment to prove which."""
        self.catch_up()
        self.half_closed = self.active = True
        return bool(self._unread) or (self.work is not None and self._body is None)

    def data_received(self, data: bytes) -> None:
        if self.deferred:
            self.catch_up()
        if self.work is None and self.backlog.connections > 1 and len(data) <= MAX_DEFERRED_READ:
            self.defer(data)
        else:
            self.read(data)

    def read(self, data: bytes) -> None:
        at = 0
        if self._unread:
            data, at, self._unread = self._unread + data, self._unread_from, b""
        size, stop = len(data), at + PARSE_STEP
        try:
            while at < size:
                if at >= stop or (self.queue and self._queue_is_full):
                    self._put_off(data, at)
                    break
                if self._input is not _HEAD:
                    at = self._read_other(data, at)
                elif self._heads.partial:
                    at = self._read_head(data, at)
                elif (
                    self.work is None
                    and not (self.blocked or self.transport.is_closing())
                    and (found := summarize(data, at))
                    and (hit := self.handler.answer_at_once(self, data, found))
                ):
                    (lines, body, keep_alive), at, self.active = hit, found[5], True
                    if keep_alive and lines and at == size and len(body) <= LONG_WRITE:
                        self.write_last(lines + body)
                    else:
                        self._take_answer(lines, body, keep_alive, more_follows=at < size)
                elif (head := scan_request(data, at)) is not None:
                    at += head.size
                    self._begin(head)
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
        if not (self._unread or self.queue or self._body):
            self.set_reading(True)
            return
        if self._unread and self._next_step is None and not self._queue_is_full:
            self._next_step = self.loop.call_soon(self._read_on)
        full = self._unread or self._queue_is_full or (self._body is not None and self._body.full)
        self.set_reading(self._input is Input.LINGERING or not full)

    def hang_up(self) -> None:
        has_sent_more = self.queue or self._unread or self._heads.partial or self.deferred
        more_may_come = self._input in (Input.BODY, Input.UNWANTED) or has_sent_more
        self.queue.clear()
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
    def _queue_is_full(self) -> bool:
        if self._input is not _HEAD or not self.queue:
            return False
        memory = sum(queued.memory for queued in self.queue if isinstance(queued, QueuedRequest))
        return len(self.queue) >= MAX_PIPELINED or memory > STREAM_WINDOW

    def _charge_for_input(self) -> None:
        raise NotImplementedError

    def _put_off(self, data: bytes, at: int) -> None:
        self._unread, self._unread_from = data, at
        self.adjust_reading()

    def _read_on(self) -> None:
        self._next_step = None
        self.read(b"")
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
        self._checked = 0
        self._begin(parse_request(whole))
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

    def _take_answer(self, head: bytes, body: bytes, keep_alive: bool, more_follows: bool) -> None:
        """Without a `head`, the response is being fetched, and `finish` will follow."""
        if not keep_alive:
            self._input = Input.UNWANTED if more_follows else Input.NONE
        if head:
            self.write(head, body)
            if not keep_alive:
                self.hang_up()

    def _begin(self, head: RequestHead) -> None:
        self.active, fields = True, end_to_end(head.fields)
        request = Request(head.method, head.target, fields, self.address, self.secure, head.version)
        request.has_absolute_target = head.has_absolute_target
        if not head.keep_alive:
            self._input = Input.NONE
        if head.websocket or head.body is not None:
            self._after_body = self._input
            self._input = Input.TUNNEL if head.websocket else Input.BODY
            self._decoder, request.websocket = head.body or UntilClose(), head.websocket
            self._body = request.body = Pipe(self.adjust_reading, self.backlog)
        if head.version == "1.1":
            request.interim = self.send_interim
        self._enqueue(QueuedRequest(request, head.keep_alive, self._body, head.memory))

    def _enqueue(self, queued: QueuedRequest | Refusal) -> None:
        if (
            self.work
            or isinstance(queued, Refusal)
            or queued.body
            or queued.memory > ORDINARY_REQUEST
        ):
            self._holds_more = True
        self.queue.append(queued)
        if self.work is None:
            self.work = self.loop.create_task(self.respond_in_order())
        elif self._queue_is_full:
            self.set_reading(False)
