"""The proxy's end of the feed. Nothing here raises, blocks a hit, or grows without bound.

The oracle is advice: when it is absent, slow or talking nonsense, `ask` gives no answers, and a
breaker stops the calls until it replies promptly again.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any

import aiohttp

from oracle_service import wire
from oracle_service.breaker import Breaker
from oracle_service.calls import Call, Calls, Waits
from oracle_service.feed import Feed
from oracle_service.rate import QueryRate
from oracle_service.wire import MAX_LOST_SHARE, MAX_RESIDENTS, Counts
from policies.capacity import Capacity
from policies.keys import Key

__all__ = ["MAX_LOST_SHARE", "MAX_RESIDENTS", "Call", "Counts", "OracleClient"]

FLUSH_INTERVAL = 0.1
FLUSH_WAIT = 0.25
JOIN_BYTES, JOIN_BATCHES = 2**20, 64
"""The most that one message joins. The oracle replies to a message when it has served all of it."""
MAX_UNANSWERED = 4096
"""Batches that may await a reply."""
RECONNECT_AFTER = 0.5
DEAD_AFTER = 10.0
"""Seconds without a reply after which the connection is made anew."""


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
        experiment_seed: int | None = None,
        describes_requests: bool = False,
    ) -> None:
        self.url = url.rstrip("/")
        self.name = instance
        self.feed = Feed()
        self._breaker = Breaker()
        self.calls = Calls(timeout, self._breaker)
        self.keys_asked = 0
        self.is_connected = False
        """The oracle has accepted our name, and the connection is still open."""
        self.on_connected: Callable[[bool], None] = lambda needs_start: None
        """Is told whether the oracle lacks the start of the comparison."""
        self._hello = wire.Hello(
            *(instance, secrets.randbits(62), capacity.amount, capacity.in_bytes, policy[:128]),
            *(timeout, None if experiment_seed is None else str(experiment_seed)),
            describes_requests,
        )
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._rate = QueryRate(max_query_rate)
        self._attempted = asyncio.Event()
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

    def ask(self, keys: Sequence[Key], newcomer_first: bool = False) -> Call:
        """Send a query. Its `answer` has a wait for each of the first so many keys, or for none.

        Nothing bounds how long that takes until the caller has `calls.start_timeout` do so.
        """
        answer: asyncio.Future[Waits] = self._loop.create_future()
        now, calls = time.monotonic(), self.calls
        if not self.available or len(calls.unanswered) + len(calls.deferred) >= MAX_UNANSWERED:
            calls.outcomes["skipped"] += 1
        elif granted := self._rate.grant(min(len(keys), wire.MAX_QUERY), now):
            self.keys_asked += granted
            call, batch = Call(now, keys[:granted], answer), self.feed.take(now)
            batch.query, batch.newcomer_first = wire.pack(call.keys), newcomer_first
            self._send(batch, call)
            return call
        else:
            calls.outcomes["throttled"] += 1
        answer.set_result(())
        return Call(now, (), answer, is_over=True)

    def start_comparison(self, cause: str, sampling: int, sizes: dict[Key, int]) -> None:
        """Have the optimum and the shadows begin anew from here, holding the keys of `sizes`."""
        batch = self.feed.take(now := time.monotonic())
        batch.start = wire.Start(cause, sampling, wire.pack([*sizes]), wire.pack([*sizes.values()]))
        self._send(batch, Call(now))

    async def flush(self) -> None:
        """Wait, briefly, until the oracle has every access so far."""
        if self._keeps_up():
            now, received = time.monotonic(), self._loop.create_future()
            self._send(self.feed.take(now), Call(now, (), received))
            await asyncio.wait([received], timeout=FLUSH_WAIT)

    async def stats(self) -> dict[str, Any] | None:
        """What the oracle knows of this proxy; None if it cannot say."""
        if not self._keeps_up():
            return None
        try:
            async with asyncio.timeout(2), self._session.get(f"{self.url}/stats") as response:
                found = await response.json()
            about = {name: found[name] for name in ("predictor", "clairvoyant")}
            return about | dict(found["proxies"][self.name])
        except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError):
            return None

    def _keeps_up(self) -> bool:
        """Whether the oracle is taking our batches, whatever its model makes of the queries."""
        if not self.is_connected or len(unanswered := self.calls.unanswered) >= MAX_UNANSWERED:
            return False
        is_behind = bool(unanswered) and time.monotonic() - unanswered[0].sent > FLUSH_WAIT
        return self.available or not is_behind

    def _send(self, batch: wire.Batch, call: Call) -> None:
        self.calls.unanswered.append(call)
        self._outbox.put_nowait(batch)

    def _send_empty(self, call: Call) -> None:
        batch = wire.Batch(self.feed.elapsed, b"", b"", comparison=self.feed.comparison)
        batch.is_probe = call.is_probe
        self._send(batch, call)

    async def _keep_feeding(self) -> None:
        """Accesses go out while the breaker is open too, so that no query has to carry a backlog.

        A probe is sent only once the oracle keeps up with them, and its model owes no answer.
        """
        was_idle, calls = False, self.calls
        while True:
            await asyncio.sleep(FLUSH_INTERVAL)
            self.feed.trim()
            now, idle = time.monotonic(), self.is_connected and not calls.unanswered
            if idle and was_idle and not calls.deferred and self._breaker.take_probe(now):
                self._send_empty(probe := Call(now, is_probe=True))
                calls.start_timeout(probe)
            if idle and self.feed.keys:
                self._send(self.feed.take(now), Call(now))
            was_idle = idle

    async def _stay_connected(self) -> None:
        while True:
            try:
                await self._converse()
            except Exception as error:  # Whatever it was, a new connection starts afresh.
                self._breaker.open(str(error) or type(error).__name__, now := time.monotonic())
                self._attempted.set()
                self.calls.fail_all(now)
            await asyncio.sleep(RECONNECT_AFTER)

    async def _converse(self) -> None:
        async with asyncio.timeout(2):
            socket = await self._session.ws_connect(
                self.url + wire.PATH,
                max_msg_size=wire.MAX_MESSAGE,
                timeout=aiohttp.ClientWSTimeout(ws_close=0.2),
            )
        self._outbox = asyncio.Queue()
        self._send_empty(Call(time.monotonic()))  # Its reply says that our name was accepted.
        jobs = [asyncio.create_task(job) for job in (self._read(socket), self._write(socket))]
        try:
            await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            next(job for job in jobs if job.done()).result()  # Each ends only by raising.
        finally:
            for job in jobs:
                job.cancel()
            self.is_connected = False
            await asyncio.gather(*jobs, return_exceptions=True)
            await socket.close()

    async def _read(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        unanswered = self.calls.unanswered
        while True:
            try:
                self._take(await socket.receive(DEAD_AFTER))
            except TimeoutError:
                if unanswered and time.monotonic() - unanswered[0].sent > 1:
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
        for reply in wire.decode_replies(message.data):
            self.calls.take(reply, now)
            if not reply.is_deferred:
                self._breaker.replied(now)
            if not self.is_connected:
                self._accepted(reply, now)

    def _accepted(self, reply: wire.Reply, now: float) -> None:
        self.is_connected = True
        if not self._attempted.is_set():  # After a failure, a probe must be in time first.
            self._breaker.close(now)
            self._attempted.set()
        self.on_connected(reply.needs_start)
