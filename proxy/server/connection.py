"""One client's connection, and the time and the memory that it may take.

It reads requests as `reader.py` has it, and answers them as `responder.py` has it.
"""

import asyncio
from enum import Enum, auto
from typing import Protocol

from proxy.backlog import CONNECTION_ALLOWANCE
from proxy.http.requests import Refusal
from proxy.limits import TUNNEL_IDLE
from proxy.server.reader import Input, RequestReader
from proxy.server.responder import Answer, Handler, QueuedRequest

HALF_CLOSED_GRACE = 1.0
LINGER = 2.0
"""After the last response, input is discarded until the client has been quiet for this long.
Closing sooner would send a reset, and the client could lose that response."""


class Awaiting(Enum):
    """What a connection waits for. That decides how long the client may make no progress."""

    READ = auto()
    """The client is to take what has been written to it."""
    REQUEST = auto()
    """The next one, or the rest of its head."""
    UPLOAD = auto()
    TUNNEL = auto()
    PROOF_OF_LIFE = auto()
    """The client has finished sending, and may have left."""
    QUIET = auto()
    """The last response has been written, and the client still sends."""
    RESPONSE = auto()
    """It is the client that waits, for us."""


_FIXED_PATIENCE = {
    Awaiting.TUNNEL: TUNNEL_IDLE,
    Awaiting.PROOF_OF_LIFE: HALF_CLOSED_GRACE,
    Awaiting.QUIET: LINGER,
}


class Service(Handler, Protocol):
    """What a connection needs from the server."""

    def opened(self, connection: "Connection") -> None: ...
    def closed(self, connection: "Connection") -> None: ...
    def was_shed(self) -> None: ...


class Connection(RequestReader):
    def __init__(
        self, service: Service, address: bytes, secure: bool, begun: bytes | Answer
    ) -> None:
        """`begun` is what has been read from the bare socket, or the answer that is due to it."""
        super().__init__(service, address, secure)
        self._service, self._begun = service, begun
        self._quiet = self._lingered = 0.0
        self._unsent = 0
        self._gone = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        begun, self._begun = self._begun, b""
        if isinstance(begun, tuple):
            self._take_answer(*begun, more_follows=False)
        self._service.opened(self)
        if begun and isinstance(begun, bytes):
            self.read(begun)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._body is not None:
            self._body.end("the client has gone")
            self._body = None  # It refers back to us, and full collections are rare.
        if self.work is not None:
            self.work.cancel()
        self._leave()
        self.queue.clear()
        super().connection_lost(exc)
        self._service.closed(self)

    def resume_writing(self) -> None:
        self.backlog.stalled.pop(self, None)
        super().resume_writing()

    def check_time(self, elapsed: float, timeout: float) -> None:
        """Called regularly. Only time spent waiting for the client counts against it."""
        unsent = self.transport.get_write_buffer_size()
        if unsent or self.charge.size or self.long_writes:
            self.update_charge()
        awaiting = Awaiting.READ if unsent else self._awaiting()
        has_progressed = self.active or unsent != self._unsent
        if awaiting is Awaiting.QUIET:
            self._lingered += elapsed
        if has_progressed and self._lingered < timeout:
            self._quiet, self._unsent, self.active = 0.0, unsent, False
            if self in self.backlog.stalled:  # It goes to the back of that queue.
                self.backlog.stalled[self] = self.backlog.stalled.pop(self)
            return
        self._quiet = 0.0 if awaiting is Awaiting.RESPONSE else self._quiet + elapsed
        if self._quiet < _FIXED_PATIENCE.get(awaiting, timeout):
            return
        if awaiting is Awaiting.REQUEST and self._heads.partial:
            self.refuse(Refusal(408, f"the header took more than {timeout:g} s"))
        else:
            self.transport.abort()

    def shed(self) -> None:
        """Memory is short."""
        self._leave()
        self._service.was_shed()
        self.reset()

    def update_charge(self) -> None:
        if self._gone:
            return
        queue = [
            queued for queued in (self.current, *self.queue) if isinstance(queued, QueuedRequest)
        ]
        own = self.unsent_size() + len(self._unread) + len(self._heads.partial)
        self.charge.set(own := own + sum(queued.memory for queued in queue))
        uploads = sum(queued.body.charge.size for queued in queue if queued.body)
        if self.blocked or self.long_writes or own + uploads > CONNECTION_ALLOWANCE:
            self.backlog.stalled.setdefault(self)
        else:
            self.backlog.stalled.pop(self, None)

    def _awaiting(self) -> Awaiting:
        """While nothing is unsent."""
        if self._input is Input.LINGERING:
            return Awaiting.QUIET
        if self.half_closed:
            return Awaiting.PROOF_OF_LIFE
        if self._input is Input.TUNNEL:
            return Awaiting.TUNNEL
        if self.work is None:
            return Awaiting.REQUEST
        is_starved = self._body is not None and self._body.starved
        return Awaiting.UPLOAD if is_starved else Awaiting.RESPONSE

    def _leave(self) -> None:
        self._gone, self.deferred = True, b""
        self._discard_input()
        self.charge.set(0)
        self.backlog.stalled.pop(self, None)

    def _charge_for_input(self) -> None:
        """Input can come faster than others are shed. At the limit, it is this client that goes."""
        self.update_charge()
        backlog = self.backlog
        if backlog.is_tight and backlog.used > backlog.limit and self in backlog.stalled:
            self.shed()
