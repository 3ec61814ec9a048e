"""The proxy's end of the feed. Nothing here raises, blocks a hit, or grows without bound.

The oracle is advice: when it is absent, slow or talking nonsense, `ask` gives no answers, and a
breaker stops the calls until it replies promptly again.

A busy proxy is not a slow oracle. So a timeout runs on a clock that advances in ticks, and a tick
that comes late, because the event loop had other work, counts no more than one on time.
"""

import asyncio
import contextlib
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import aiohttp
import msgspec

from oracle_service import wire
from oracle_service.breaker import Breaker
from oracle_service.feed import Feed
from oracle_service.rate import QueryRate
from oracle_service.telemetry import Histogram
from policies.capacity import Capacity
from policies.keys import Key

OUTCOMES = ("ok", "timeout", "error", "skipped", "throttled")
FLUSH_INTERVAL = 0.1
JOIN_BYTES, JOIN_BATCHES = 2**20, 64
"""The most that one message joins. The oracle replies to a message when it has served all of it."""
MAX_UNANSWERED = 4096
"""Batches that may await a reply."""
TICKS_A_TIMEOUT = 4
TIMER_RESOLUTION = 0.001
RECONNECT_AFTER = 0.5
DEAD_AFTER = 10.0
"""Seconds without a reply after which the connection is made anew."""

Waits = Sequence[float]


class _Call(msgspec.Struct):
    """A batch that awaits its reply."""

    sent: float
    keys: Sequence[Key] = ()
    answer: asyncio.Future[Waits] | None = None
    deadline: float | None = None
    """On the ticking clock. None if it has none, or has been answered or has timed out."""
    is_probe: bool = False


class OracleClient:
    def __init__(
        self,
        url: str,
        instance: str,
        capacity: Capacity,
        timeout: float,
        token: str | None = None,
        max_query_rate: float | None = None,
        policy: str = "",
    ) -> None:
        self.url = url.rstrip("/")
        self.name = instance
        self.feed = Feed()
        self.calls = dict.fromkeys(OUTCOMES, 0)
        self.keys_asked = 0
        self.late_answers = 0
        self.latency = Histogram()
        self.on_unclaimed: Callable[[Sequence[Key], Waits], None] = lambda keys, waits: None
        """Gets an answer whose future has timed out, or was cancelled."""
        self._hello = wire.Hello(
            instance, secrets.randbits(62), capacity.amount, capacity.in_bytes, policy[:128]
        )
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._timeout = timeout
        self._rate = QueryRate(max_query_rate)
        self._breaker = Breaker()
        self._connected = False
        self._attempted = asyncio.Event()
        self._unanswered: deque[_Call] = deque()
        self._timed: deque[_Call] = deque()
        self._tick_length = timeout / TICKS_A_TIMEOUT
        self._ticked = self._last_tick = 0.0
        self._outbox: asyncio.Queue[wire.Batch] = asyncio.Queue()
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def available(self) -> bool:
        """False while the breaker is open."""
        return self._breaker.closed

    async def start(self) -> None:
        """Returns once the first attempt to connect is over, or has taken a second."""
        self._loop = asyncio.get_running_loop()
        self._session = aiohttp.ClientSession(headers=self._headers)
        jobs = (self._stay_connected(), self._keep_feeding())
        self._tasks = [asyncio.create_task(job) for job in jobs]
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._attempted.wait(), 1)
        self._attempted.set()

    async def close(self) -> None:
        await self.flush()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._session.close()

    def ask(self, keys: Sequence[Key], newcomer_first: bool = False) -> asyncio.Future[Waits]:
        """Resolves within the timeout, to a wait for each of the first so many keys, or to none."""
        answer: asyncio.Future[Waits] = self._loop.create_future()
        now = time.monotonic()
        if not self._can_send():
            self.calls["skipped"] += 1
        elif granted := self._rate.grant(min(len(keys), wire.MAX_QUERY), now):
            self.keys_asked += granted
            call, batch = _Call(now, keys[:granted], answer), self.feed.take(now)
            batch.query, batch.newcomer_first = wire.pack(call.keys), newcomer_first
            self._send(batch, call)
            self._start_timeout(call)
            return answer
        else:
            self.calls["throttled"] += 1
        answer.set_result(())
        return answer

    async def flush(self) -> None:
        """Wait, briefly, until the oracle has every access so far."""
        if self._can_send():
            now, received = time.monotonic(), self._loop.create_future()
            self._send(self.feed.take(now), _Call(now, (), received))
            await asyncio.wait([received], timeout=0.25)

    async def stats(self) -> dict[str, Any] | None:
        """What the oracle knows of this proxy; None if it cannot say."""
        if not self.available:
            return None
        try:
            async with asyncio.timeout(2), self._session.get(f"{self.url}/stats") as response:
                found = await response.json()
            about = {name: found[name] for name in ("predictor", "clairvoyant")}
            return about | dict(found["proxies"][self.name])
        except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError):
            return None

    def _can_send(self) -> bool:
        return self._breaker.closed and len(self._unanswered) < MAX_UNANSWERED

    def _send(self, batch: wire.Batch, call: _Call) -> None:
        self._unanswered.append(call)
        self._outbox.put_nowait(batch)

    def _send_empty(self, call: _Call) -> None:
        self._send(wire.Batch(self.feed.elapsed, b"", b""), call)

    def _start_timeout(self, call: _Call) -> None:
        """One timer serves all calls. It runs while `_timed` has any."""
        if not self._timed:
            self._last_tick = call.sent
            self._loop.call_later(self._tick_length, self._tick)
        call.deadline = self._ticking_time(call.sent) + self._timeout
        self._timed.append(call)

    def _ticking_time(self, now: float) -> float:
        return self._ticked + min(now - self._last_tick, self._tick_length)

    def _tick(self) -> None:
        now, timed = time.monotonic(), self._timed
        self._ticked, self._last_tick = self._ticking_time(now), now
        while timed:
            call = timed[0]
            if call.deadline is not None:
                if (left := call.deadline - self._ticked) > TIMER_RESOLUTION / 2:
                    self._loop.call_later(min(left, self._tick_length), self._tick)
                    return
                self._finish(call, "timeout", (), now)
                self._breaker.timed_out(call.sent, now)
            timed.popleft()

    def _finish(self, call: _Call, outcome: str, waits: Waits, now: float) -> None:
        if call.keys and call.deadline is not None:
            self.calls[outcome] += 1
            self.latency.observe(now - call.sent)
        call.deadline = None
        if call.answer is not None and not call.answer.done():
            call.answer.set_result(waits)
        elif waits:
            self.on_unclaimed(call.keys, waits)

    async def _keep_feeding(self) -> None:
        """Accesses go out while the breaker is open too, so that no query has to carry a backlog.

        A probe is sent only once the oracle keeps up with them.
        """
        was_idle = False
        while True:
            await asyncio.sleep(FLUSH_INTERVAL)
            self.feed.trim()
            now, idle = time.monotonic(), self._connected and not self._unanswered
            if idle and was_idle and self._breaker.take_probe(now):
                self._send_empty(probe := _Call(now, is_probe=True))
                self._start_timeout(probe)
            if idle and self.feed.keys:
                self._send(self.feed.take(now), _Call(now))
            was_idle = idle

    async def _stay_connected(self) -> None:
        while True:
            try:
                await self._converse()
            except Exception as error:  # Whatever it was, a new connection starts afresh.
                self._lost(str(error) or type(error).__name__)
            await asyncio.sleep(RECONNECT_AFTER)

    def _lost(self, problem: str) -> None:
        now = time.monotonic()
        self._breaker.open(problem, now)
        self._attempted.set()
        while self._unanswered:
            self._finish(self._unanswered.popleft(), "error", (), now)

    async def _converse(self) -> None:
        async with asyncio.timeout(2):
            socket = await self._session.ws_connect(
                self.url + wire.PATH,
                max_msg_size=wire.MAX_MESSAGE,
                timeout=aiohttp.ClientWSTimeout(ws_close=0.2),
            )
        self._outbox = asyncio.Queue()
        self._connected = True
        self._send_empty(_Call(time.monotonic()))  # Its reply says that our name was accepted.
        jobs = [asyncio.create_task(job) for job in (self._read(socket), self._write(socket))]
        try:
            await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            next(job for job in jobs if job.done()).result()  # Each ends only by raising.
        finally:
            self._connected = False
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)
            await socket.close()

    async def _read(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        while True:
            try:
                self._take(await socket.receive(DEAD_AFTER))
            except TimeoutError:
                if self._unanswered and time.monotonic() - self._unanswered[0].sent > 1:
                    raise

    async def _write(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        outbox = self._outbox
        await socket.send_bytes(wire.encode(self._hello))
        while True:
            batches, size = [await outbox.get()], 0
            while len(batches) < JOIN_BATCHES and not outbox.empty():
                if (size := size + batches[-1].size) >= JOIN_BYTES:
                    break
                batches.append(outbox.get_nowait())
            await socket.send_bytes(wire.encode(batches))

    def _take(self, message: aiohttp.WSMessage) -> None:
        if message.type is not aiohttp.WSMsgType.BINARY:
            raise ConnectionError(message.extra or "the connection was closed")
        now = time.monotonic()
        self._breaker.replied(now)
        for reply in wire.decode_replies(message.data):
            self._match(reply.waits, now)

    def _match(self, waits: Waits, now: float) -> None:
        if not self._unanswered or len(waits) != len(self._unanswered[0].keys):
            raise ValueError("its reply does not match the query")
        call = self._unanswered.popleft()
        in_time = call.deadline is not None
        if (call.is_probe and in_time) or not self._attempted.is_set():
            self._breaker.close(now)
            self._attempted.set()
        elif in_time:
            self._breaker.answered_in_time()
        elif call.keys:
            self.late_answers += 1
        self._finish(call, "ok", waits, now)
