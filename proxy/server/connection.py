"""One client's connection, and the time and the memory that it may take.

It reads requests as `reader.py` has it, and answers them as `responder.py` has it.
"""

import asyncio
from typing import Protocol

from proxy.backlog import CONNECTION_ALLOWANCE
from proxy.http.requests import Refusal
from proxy.limits import TUNNEL_IDLE
from proxy.server.reader import Input, RequestReader
from proxy.server.responder import Handler, Turn

HALF_CLOSED_GRACE = 1.0
LINGER = 2.0
"""After the last response, input is discarded until the client has been quiet for this long.
Closing sooner would send a reset, and the client could lose that response."""


class Service(Handler, Protocol):
    """What a connection needs from the server."""

    def opened(self, connection: "Connection") -> None: ...
    def closed(self, connection: "Connection") -> None: ...
    def was_shed(self) -> None: ...


class Connection(RequestReader):
    def __init__(self, service: Service, secure: bool) -> None:
        super().__init__(service, secure)
        self._service = service
        self._quiet = self._lingered = 0.0
        self._unsent = 0
        self._gone = False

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
        self._leave()
        self.turns.clear()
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
        if self._input is Input.LINGERING and not unsent:
            self._lingered += elapsed
        if (self.active or unsent != self._unsent) and self._lingered < timeout:
            self._quiet, self._unsent, self.active = 0.0, unsent, False
            if self in self.backlog.stalled:  # It goes to the back of that queue.
                self.backlog.stalled[self] = self.backlog.stalled.pop(self)
            return
        limit = timeout if unsent else self._longest_silence(timeout)
        self._quiet = 0.0 if limit is None else self._quiet + elapsed
        if limit is None or self._quiet < limit:
            return
        if self.task is None and self._heads.partial and not unsent:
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
        turns = [turn for turn in (self.current, *self.turns) if isinstance(turn, Turn)]
        own = self.unsent_size() + len(self._unread) + len(self._heads.partial)
        self.charge.set(own := own + sum(turn.memory for turn in turns))
        uploads = sum(turn.body.charge.size for turn in turns if turn.body)
        if self.blocked or self.long_writes or own + uploads > CONNECTION_ALLOWANCE:
            self.backlog.stalled.setdefault(self)
        else:
            self.backlog.stalled.pop(self, None)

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

    def _leave(self) -> None:
        self._gone = True
        self._discard_input()
        self.charge.set(0)
        self.backlog.stalled.pop(self, None)

    def _charge_for_input(self) -> None:
        """Input can come faster than others are shed. At the limit, it is this client that goes."""
        self.update_charge()
        backlog = self.backlog
        if backlog.is_tight and backlog.used > backlog.limit and self in backlog.stalled:
            self.shed()
