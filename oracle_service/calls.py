"""A proxy's calls to its oracle: their timeouts, their answers, and how they ended.

A busy proxy is not a slow oracle. So a timeout runs on a clock that advances in ticks, and a tick
that comes late, because the event loop had other work, counts no more than one on time.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence

import msgspec

from oracle_service import wire
from oracle_service.breaker import Breaker
from oracle_service.telemetry import Histogram
from policies.keys import Key

OUTCOMES = ("ok", "timeout", "error", "skipped", "throttled")
RECENT = 100
TICKS_A_TIMEOUT = 4
TIMER_RESOLUTION = 0.001

Waits = Sequence[float]


class Call(msgspec.Struct):
    """A batch that awaits its reply."""

    sent: float
    keys: Sequence[Key] = ()
    answer: asyncio.Future[Waits] | None = None
    is_probe: bool = False
    deadline: float | None = None
    """On the ticking clock, once its timeout has been started."""
    is_over: bool = False
    """It has been answered, or has timed out."""


class Calls:
    def __init__(self, timeout: float, breaker: Breaker) -> None:
        self.outcomes = dict.fromkeys(OUTCOMES, 0)
        self.recent: deque[str] = deque(maxlen=RECENT)
        """The outcomes of the last calls that were sent."""
        self.late_answers = 0
        self.latency = Histogram()
        self.on_unclaimed: Callable[[Sequence[Key], Waits], None] = lambda keys, waits: None
        """Gets an answer whose future has timed out, or was cancelled."""
        self.unanswered: deque[Call] = deque()
        self.deferred: deque[Call] = deque()
        """Those that the oracle has taken, and whose answers a user's model is working on."""
        self._timeout, self._breaker = timeout, breaker
        self._timed: deque[Call] = deque()
        self._tick_length = timeout / TICKS_A_TIMEOUT
        self._ticked = self._last_tick = 0.0

    def start_timeout(self, call: Call) -> None:
        """Give `call` the timeout from now on, unless it is over or has had it already."""
        if call.is_over or call.deadline is not None:
            return
        now = time.monotonic()
        if not self._timed:  # One timer serves all calls. It runs while there are any.
            self._last_tick = now
            asyncio.get_running_loop().call_later(self._tick_length, self._tick)
        call.deadline = self._ticking_time(now) + self._timeout
        self._timed.append(call)

    def take(self, reply: wire.Reply, now: float) -> None:
        """Match a reply to its call. Raises ValueError if it fits none."""
        waiting = self.deferred if reply.was_deferred else self.unanswered
        if waiting and reply.is_deferred:
            self.deferred.append(waiting.popleft())
            return
        if not waiting or len(reply.waits) != len(waiting[0].keys):
            raise ValueError("its reply does not match the query")
        call = waiting.popleft()
        if call.is_over:
            self.late_answers += bool(call.keys) and not reply.fault
        elif call.is_probe and not reply.fault:
            self._breaker.close(now)
        elif call.keys and reply.fault:
            self._breaker.predictor_failed(now)
        elif call.keys:
            self._breaker.answered_in_time()
        if reply.fault:
            self._finish(call, "timeout" if reply.fault == "late" else "error", (), now)
        else:
            self._finish(call, "ok", reply.waits, now)

    def fail_all(self, now: float) -> None:
        for waiting in (self.deferred, self.unanswered):
            while waiting:
                self._finish(waiting.popleft(), "error", (), now)

    def _ticking_time(self, now: float) -> float:
        return self._ticked + min(now - self._last_tick, self._tick_length)

    def _tick(self) -> None:
        now, timed = time.monotonic(), self._timed
        self._ticked, self._last_tick = self._ticking_time(now), now
        while timed:
            call = timed[0]
            if not call.is_over:
                assert call.deadline is not None
                if (left := call.deadline - self._ticked) > TIMER_RESOLUTION / 2:
                    asyncio.get_running_loop().call_later(min(left, self._tick_length), self._tick)
                    return
                self._finish(call, "timeout", (), now)
                self._breaker.timed_out(call.sent, now)
            timed.popleft()

    def _finish(self, call: Call, outcome: str, waits: Waits, now: float) -> None:
        if call.keys and not call.is_over:
            self.outcomes[outcome] += 1
            self.recent.append(outcome)
            self.latency.observe(now - call.sent)
        call.is_over = True
        if call.answer is not None and not call.answer.done():
            call.answer.set_result(waits)
        elif waits:
            self.on_unclaimed(call.keys, waits)
