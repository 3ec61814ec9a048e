"""The proxy's end of the feed. Nothing here raises, blocks a hit, or grows without bound.

The oracle is advice: when it is absent, slow or talking nonsense, `ask` gives no answers, and a
breaker stops the calls until it replies promptly again.
"""

import asyncio
import contextlib
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import aiohttp
import msgspec

from oracle_service import wire
from oracle_service.rate import QueryRate
from oracle_service.telemetry import Histogram
from policies.capacity import Capacity
from policies.keys import Key

log = logging.getLogger(__name__)

OUTCOMES = ("ok", "timeout", "error", "skipped", "throttled")
FLUSH_INTERVAL = 0.1
JOIN_UP_TO = 2**20
MAX_UNANSWERED = 1024
"""Batches that may await a reply."""
FAILURES_TO_OPEN = 3
SATURATED_RATE = 10_000
"""Accesses a second beyond which the oracle would take much of the proxy's processor."""
SHED_FROM, SHED_TO = 1000, 256
PROBE_INTERVAL = 0.5
DEAD_AFTER = 10.0
"""Seconds without a reply after which the connection is made anew."""

Waits = Sequence[float]


@dataclass(slots=True)
class _Call:
    sent: float
    keys: int = 0
    answer: asyncio.Future[Waits] | None = None
    deadline: asyncio.TimerHandle | None = None


class OracleClient:
    def __init__(
        self,
        url: str,
        instance: str,
        capacity: Capacity,
        timeout: float,
        token: str | None = None,
        max_query_rate: float | None = None,
    ) -> None:
        self.url = url.rstrip("/")
        self.name = instance
        self.calls = dict.fromkeys(OUTCOMES, 0)
        self.keys_asked = 0
        self.dropped = 0
        self.crowded: Callable[[], bool] = lambda: False
        """Only then is the feed shed, so a sequential replay stays exact at any speed."""
        self.latency = Histogram()
        self.keys: list[Key] = []
        self.sizes: list[int] = []
        """Accesses not yet sent. The proxy appends to both; the timer keeps them short."""
        self._hello = wire.Hello(instance, secrets.randbits(62), capacity.amount, capacity.in_bytes)
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._timeout = timeout
        self._rate = QueryRate(max_query_rate)
        self._elapsed = 0
        self._connected = False
        self._attempted = asyncio.Event()
        self._failures = 0
        self._last_probe = self._last_send = 0.0
        self._unanswered: deque[_Call] = deque()
        self._outbox: asyncio.Queue[wire.Batch] = asyncio.Queue()
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def available(self) -> bool:
        """False while the breaker is open."""
        return self._connected and self._failures < FAILURES_TO_OPEN

    @property
    def accesses(self) -> int:
        return self._elapsed + len(self.keys)

    async def start(self) -> None:
        """Returns once the first attempt to connect is over, or has taken a second."""
        self._loop = asyncio.get_running_loop()
        self._session = aiohttp.ClientSession(headers=self._headers)
        self._tasks = [asyncio.create_task(job) for job in (self._stay_connected(), self._tick())]
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._attempted.wait(), 1)

    async def close(self) -> None:
        await self.flush()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._session.close()

    def ask(self, keys: Sequence[Key]) -> asyncio.Future[Waits]:
        """Resolves within the timeout, to a wait for each of the first so many keys, or to none."""
        if not self._can_send():
            self.calls["skipped"] += 1
        elif granted := self._rate.grant(min(len(keys), wire.MAX_QUERY), time.monotonic()):
            self.keys_asked += granted
            return self._call(keys[:granted], self._timeout)
        else:
            self.calls["throttled"] += 1
        answer: asyncio.Future[Waits] = self._loop.create_future()
        answer.set_result(())
        return answer

    async def flush(self) -> None:
        """Wait, briefly, until the oracle has every access so far."""
        if self._can_send():
            await self._call((), 0.25)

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
        return self.available and len(self._unanswered) < MAX_UNANSWERED

    def _call(self, query: Sequence[Key], timeout: float) -> asyncio.Future[Waits]:
        loop = self._loop
        call = self._send(query)
        call.answer = loop.create_future()
        call.deadline = loop.call_later(timeout, self._finish, call, "timeout", ())
        return call.answer

    def _send(self, query: Sequence[Key]) -> _Call:
        self._shed()
        self._trim()
        keys, sizes = self.keys, self.sizes
        batch = wire.Batch(self._elapsed, wire.pack(keys), wire.pack(sizes), wire.pack(query))
        self._elapsed += len(keys)
        keys.clear()
        sizes.clear()
        call = _Call(time.monotonic(), len(query))
        self._unanswered.append(call)
        self._outbox.put_nowait(batch)
        return call

    def _shed(self) -> None:
        """At saturation, send each of the latest keys once: repeats matter least for eviction."""
        now, keys, sizes = time.monotonic(), self.keys, self.sizes
        since, self._last_send = now - self._last_send, now
        if len(keys) <= max(SHED_FROM, SATURATED_RATE * since) or not self.crowded():
            return
        latest = dict(zip(keys[-SHED_FROM:], sizes[-SHED_FROM:], strict=True))
        kept = list(latest)[-SHED_TO:]
        self._drop(len(keys) - len(kept))
        keys[:], sizes[:] = kept, map(latest.__getitem__, kept)

    def _drop(self, count: int) -> None:
        self._elapsed += count
        self.dropped += count

    def _trim(self) -> None:
        excess = len(self.keys) - wire.MAX_BATCH
        if excess > 0:
            del self.keys[:excess], self.sizes[:excess]
            self._drop(excess)

    def _finish(self, call: _Call, outcome: str, waits: Waits) -> None:
        if call.answer is None or call.deadline is None:
            return
        call.deadline.cancel()
        call.deadline = None
        if not call.answer.done():
            call.answer.set_result(waits)
        if call.keys:
            self.calls[outcome] += 1
            self.latency.observe(time.monotonic() - call.sent)
            self._failures = 0 if outcome == "ok" else self._failures + 1

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(FLUSH_INTERVAL)
            self._trim()
            if not self._connected or self._unanswered:
                continue
            probe = not self.available and time.monotonic() - self._last_probe > PROBE_INTERVAL
            if probe:
                self._last_probe = time.monotonic()
            if probe or (self.keys and self.available):
                self._send(())

    async def _stay_connected(self) -> None:
        reported = ""
        while True:
            try:
                await self._converse()
            except (aiohttp.ClientError, OSError, ValueError, msgspec.DecodeError) as error:
                problem = str(error) or type(error).__name__
                if problem != reported:
                    log.warning("oracle unavailable, evicting without it: %s", problem)
                reported = problem
            self._connected = False
            self._attempted.set()
            while self._unanswered:
                self._finish(self._unanswered.popleft(), "error", ())
            await asyncio.sleep(PROBE_INTERVAL)

    async def _converse(self) -> None:
        async with asyncio.timeout(2):
            socket = await self._session.ws_connect(
                self.url + wire.PATH,
                max_msg_size=wire.MAX_MESSAGE,
                timeout=aiohttp.ClientWSTimeout(ws_close=0.2),
            )
        self._outbox = asyncio.Queue()
        # Calls begin once the oracle has answered this probe.
        self._connected, self._failures = True, FAILURES_TO_OPEN
        self._outbox.put_nowait(wire.Batch(self._elapsed, b"", b""))
        self._unanswered.append(_Call(time.monotonic()))
        writer = asyncio.create_task(self._write(socket))
        try:
            while True:
                try:
                    self._take(await socket.receive(DEAD_AFTER))
                except TimeoutError:
                    if self._unanswered and time.monotonic() - self._unanswered[0].sent > 1:
                        raise
        finally:
            self._connected = False
            writer.cancel()
            await socket.close()

    async def _write(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        with contextlib.suppress(aiohttp.ClientError, OSError):  # The reader hears of it too.
            await socket.send_bytes(wire.encode(self._hello))
            while True:
                # All that one turn of the event loop has queued goes as one message.
                batches, size = [await self._outbox.get()], 0
                while not self._outbox.empty() and (size := size + batches[-1].size) < JOIN_UP_TO:
                    batches.append(self._outbox.get_nowait())
                await socket.send_bytes(wire.encode(batches))

    def _take(self, message: aiohttp.WSMessage) -> None:
        if message.type is not aiohttp.WSMsgType.BINARY:
            raise ConnectionError(message.extra or "the connection was closed")
        for reply in wire.decode_replies(message.data):
            self._match(reply.waits)

    def _match(self, waits: Waits) -> None:
        if not self._unanswered or len(waits) != self._unanswered[0].keys:
            raise ValueError("its reply does not match the query")
        call = self._unanswered.popleft()
        self._finish(call, "ok", waits)
        first = not self._attempted.is_set()
        if first or time.monotonic() - call.sent <= self._timeout:
            self._failures = 0
        self._attempted.set()
