"""A trace sent over HTTP, with every answer checked."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import aiohttp
from yarl import URL

from loadgen.bodies import MARK, body_for
from loadgen.latency import Latencies
from loadgen.traces.trace import Trace
from policies.errors import InputError


@dataclass(frozen=True)
class ReplayOptions:
    concurrency: int = 1
    rate: float | None = None
    loop: bool = False
    timeout: float = 30.0


@dataclass
class Report:
    """Filled in as the replay goes, so it can be read at any moment."""

    trace: str
    hits: int = 0
    misses: int = 0
    missed_bytes: int = 0
    errors: Counter[str] = field(default_factory=Counter)
    latencies: Latencies = field(default_factory=Latencies)
    seconds: float = 0.0
    interrupted: bool = False

    @property
    def requests(self) -> int:
        return self.hits + self.misses + self.errors.total()

    def as_dict(self) -> dict[str, Any]:
        return {
            "trace": self.trace,
            "requests": self.requests,
            "hits": self.hits,
            "misses": self.misses,
            "errors": self.errors.total(),
            "error_causes": dict(self.errors),
            "seconds": round(self.seconds, 3),
            "requests_per_second": round(self.requests / self.seconds, 1) if self.seconds else 0,
            "latency_ms": self.latencies.in_milliseconds(),
            "interrupted": self.interrupted,
        }


class Replay:
    def __init__(self, trace: Trace, target: str, options: ReplayOptions) -> None:
        self.report = Report(trace.name)
        self._trace = trace
        self._target = target.rstrip("/")
        self._options = options

    async def run(self) -> None:
        await self._check_reachable()
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=self._options.timeout),
            auto_decompress=False,
            skip_auto_headers=("Accept-Encoding",),
        )
        began = time.perf_counter()
        schedule = self._schedule(began)
        try:
            async with session, asyncio.TaskGroup() as workers:
                for _ in range(self._options.concurrency):
                    workers.create_task(self._work(session, schedule))
        finally:
            self.report.seconds = time.perf_counter() - began

    async def _check_reachable(self) -> None:
        url = URL(self._target)
        try:
            async with asyncio.timeout(5):
                _, writer = await asyncio.open_connection(url.host, url.port)
        except OSError as error:
            cause = "nothing listens there" if isinstance(error, ConnectionRefusedError) else error
            raise InputError(
                f"cannot reach target {self._target}: {str(cause) or 'timed out'}"
            ) from error
        writer.close()

    def _schedule(self, began: float) -> Iterator[tuple[str, float | None]]:
        targets, rate = self._trace.targets, self._options.rate
        rounds = itertools.count() if self._options.loop else range(1)
        codes = (code for _ in rounds for code in self._trace.codes.data)
        for number, code in enumerate(codes):
            yield targets[code], began + number / rate if rate else None

    async def _work(
        self, session: aiohttp.ClientSession, schedule: Iterator[tuple[str, float | None]]
    ) -> None:
        for target, due in schedule:
            if due is None:
                due = time.perf_counter()
            while (early := due - time.perf_counter()) > 0:
                await asyncio.sleep(early)
            await self._send(session, target)
            self.report.latencies.add(time.perf_counter() - due)

    async def _send(self, session: aiohttp.ClientSession, target: str) -> None:
        report = self.report
        try:
            url = URL(self._target + target, encoded=True)
            async with session.get(url, allow_redirects=False) as response:
                body = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            report.errors[type(error).__name__] += 1
            return
        if response.status != 200:
            report.errors[f"status {response.status}"] += 1
        elif MARK not in response.headers or body != body_for(target):
            report.errors["wrong body"] += 1
        elif "; hit" in response.headers.get("Cache-Status", ""):
            report.hits += 1
        else:
            report.misses += 1
            report.missed_bytes += len(body)
