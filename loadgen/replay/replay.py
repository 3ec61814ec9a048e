"""A trace sent over HTTP, with every answer checked."""

import asyncio
import time
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

import aiohttp
from yarl import URL

from loadgen.logs.collector import AS_SENT
from loadgen.replay.bodies import MARK, SIZE_FIELD, body_for
from loadgen.replay.cache_headers import was_hit
from loadgen.replay.latency import Latencies
from loadgen.replay.pacing import schedule
from loadgen.traces.trace import Trace
from policies.errors import InputError

OPEN_LOOP_LIMIT = 1000
MAX_FIELD = 64 * 1024


@dataclass(frozen=True)
class ReplayOptions:
    concurrency: int | None = None
    """None is 1 or, if the replay is paced, as many as the pace takes."""
    rate: float | None = None
    speed: float | None = None
    loop: bool = False
    timeout: float = 30.0
    headers: Sequence[tuple[str, str]] = ()
    any_origin: bool = False
    """Do not insist on the demo origin's bodies. An access log never does."""


@dataclass
class Report:
    """Filled in as the replay goes, so it can be read at any moment."""

    trace: str
    offered_rate: float | None = None
    hits: int = 0
    misses: int = 0
    missed_bytes: int = 0
    unlabelled: int = 0
    """Misses for want of any field that tells."""
    errors: Counter[str] = field(default_factory=Counter)
    statuses: Counter[int] = field(default_factory=Counter)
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
            "statuses": dict(sorted(self.statuses.items())),
            "seconds": round(self.seconds, 3),
            "offered_rate": self.offered_rate,
            "requests_per_second": round(self.requests / self.seconds, 1) if self.seconds else 0,
            "latency_ms": self.latencies.in_milliseconds(),
            "interrupted": self.interrupted,
        }


class Replay:
    def __init__(self, trace: Trace, target: str, options: ReplayOptions) -> None:
        self.report = Report(trace.name, options.rate)
        self.trace = trace
        self._target = URL(target.rstrip("/"), encoded=True)
        self.options = options
        self._schedule = schedule(trace, options.rate, options.speed, options.loop)
        self._demo_only = not (options.any_origin or trace.has_real_targets)
        self._targets = trace.targets
        if options.any_origin:  # A list of paths is sent as it is.
            pairs = zip(trace.names, trace.targets, strict=True)
            self._targets = [quote(n, safe=AS_SENT) if n[0] == "/" else t for n, t in pairs]
        self._seen: dict[int, tuple[str, int]] = {}

    async def run(self) -> None:
        await self._check_reachable()
        options = self.options
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=options.timeout),
            headers=list(options.headers),
            auto_decompress=False,
            skip_auto_headers=("Accept-Encoding",),
            max_field_size=MAX_FIELD,
        )
        paced = options.rate or options.speed
        slots = asyncio.Semaphore(options.concurrency or (OPEN_LOOP_LIMIT if paced else 1))
        began = time.perf_counter()
        try:
            async with session, asyncio.TaskGroup() as requests:
                for code, offset in self._schedule:
                    while (
                        offset is not None and (early := began + offset - time.perf_counter()) > 0
                    ):
                        await asyncio.sleep(max(early, 0.001))
                    await slots.acquire()
                    # A paced request is late from the instant it was due, not from when it left.
                    due = time.perf_counter() if offset is None else began + offset
                    requests.create_task(self._send(session, code, due, slots))
        finally:
            self.report.seconds = time.perf_counter() - began

    async def _check_reachable(self) -> None:
        try:
            async with asyncio.timeout(5):
                _, writer = await asyncio.open_connection(self._target.host, self._target.port)
        except OSError as error:
            cause = "nothing listens there" if isinstance(error, ConnectionRefusedError) else error
            raise InputError(
                f"cannot reach target {self._target}: {str(cause) or 'timed out'}"
            ) from error
        writer.close()

    async def _send(
        self, session: aiohttp.ClientSession, code: int, due: float, slots: asyncio.Semaphore
    ) -> None:
        trace, base = self.trace, self._target
        target = base.raw_path.rstrip("/") + self._targets[code]
        size = (
            int(trace.sizes[code]) if trace.has_real_targets and trace.sizes is not None else None
        )
        # All of the target goes in as the path, so that no byte of it is tidied.
        url = URL.build(scheme=base.scheme, authority=base.raw_authority, path=target, encoded=True)
        try:
            headers = {} if size is None else {SIZE_FIELD: str(size)}
            if trace.has_hosts and trace.hosts[code] and "Host" not in session.headers:
                headers["Host"] = trace.hosts[code]
            async with session.get(url, headers=headers, allow_redirects=False) as response:
                checksum = length = 0
                async for piece in response.content.iter_any():
                    checksum, length = zlib.crc32(piece, checksum), length + len(piece)
        except (aiohttp.ClientError, TimeoutError) as error:
            self.report.errors[type(error).__name__] += 1
        else:
            self._count(response, self._fault(response, code, target, size, checksum), length)
        self.report.latencies.add(time.perf_counter() - due)
        slots.release()

    def _fault(
        self,
        response: aiohttp.ClientResponse,
        code: int,
        target: str,
        size: int | None,
        checksum: int,
    ) -> str | None:
        status, headers = response.status, response.headers
        if status >= 500 or (self._demo_only and status != 200):
            return f"status {status}"
        if status != 200:
            return None
        if self._demo_only or (MARK in headers and "Content-Encoding" not in headers):
            return None if checksum == zlib.crc32(body_for(target, size)) else "wrong body"
        # Of any other origin we know only this: one strong ETag stands for one body.
        if (etag := headers.get("ETag", "")).startswith('"'):
            before, self._seen[code] = self._seen.get(code, (etag, checksum)), (etag, checksum)
            if before[0] == etag and before[1] != checksum:
                return "wrong body"
        return None

    def _count(self, response: aiohttp.ClientResponse, fault: str | None, length: int) -> None:
        report = self.report
        report.statuses[response.status] += 1
        if fault is not None:
            report.errors[fault] += 1
        elif hit := was_hit(response.headers.items()):
            report.hits += 1
        else:
            report.misses += 1
            report.missed_bytes += length
            report.unlabelled += hit is None
