"""What the oracle and the proxy's admin port share: declared metrics, `/healthz`, the token guard.

Counters are plain integers on the hot path. A `Metric` says how to read one when Prometheus asks.
"""

import base64
import hmac
from bisect import bisect_left
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Generic, Literal, TypeVar

import prometheus_client
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client.metrics_core import Metric as Family

S = TypeVar("S")

BUCKETS = (
    5e-5,
    1e-4,
    25e-5,
    5e-4,
    1e-3,
    25e-4,
    5e-3,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1,
    2.5,
    10,
)
MAX_POINTS = 200


class Histogram:
    """Durations in seconds."""

    __slots__ = ("counts", "total")

    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS) + 1)
        self.total = 0.0

    def observe(self, seconds: float, times: int = 1) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += times
        self.total += seconds * times


class Curve:
    """A growing count, kept as a bounded number of points."""

    __slots__ = ("_due", "_points", "_step")

    def __init__(self) -> None:
        self._points = [(0, 0)]
        self._step = self._due = 1

    def add(self, time: int, count: int) -> None:
        if time < self._due:
            return
        self._points.append((time, count))
        if len(self._points) > MAX_POINTS:
            self._points = self._points[::2]
            self._step = max(self._step, 2 * time // MAX_POINTS)
        self._due = time + self._step

    def up_to(self, time: int, count: int) -> list[tuple[int, int]]:
        return [*self._points, (time, count)]


Reading = float | Histogram


@dataclass(frozen=True)
class Metric(Generic[S]):
    """One metric, declared once. `read` gives a reading or, with a `label`, one for each value."""

    name: str
    kind: Literal["counter", "gauge", "histogram"]
    help: str
    read: Callable[[S], Reading | Mapping[str, Reading]]
    label: str = ""

    @property
    def short_name(self) -> str:
        return self.name.removeprefix("parsicache_").removesuffix("_total")

    def as_json(self, source: S) -> object:
        value = self.read(source)
        if isinstance(value, Mapping):
            return {name: _plain(reading) for name, reading in value.items()}
        return _plain(value)

    def family(self, sources: Iterable[tuple[dict[str, str], S]]) -> Family:
        family = Family(self.name.removesuffix("_total"), self.help, self.kind)
        for labels, source in sources:
            value = self.read(source)
            if isinstance(value, Mapping):
                for name, reading in value.items():
                    self._add(family, labels | {self.label: name}, reading)
            else:
                self._add(family, labels, value)
        return family

    def _add(self, family: Family, labels: dict[str, str], reading: Reading) -> None:
        if not isinstance(reading, Histogram):
            family.add_sample(self.name, labels, reading)
            return
        for bound, count in zip((*BUCKETS, "+Inf"), accumulate(reading.counts), strict=True):
            family.add_sample(f"{self.name}_bucket", labels | {"le": str(bound)}, count)
        family.add_sample(f"{self.name}_count", labels, sum(reading.counts))
        family.add_sample(f"{self.name}_sum", labels, reading.total)


def _plain(reading: Reading) -> object:
    if isinstance(reading, Histogram):
        return {"count": sum(reading.counts), "sum": reading.total}
    return reading


def metrics_route(
    metrics: Sequence[Metric[S]],
    sources: Callable[[], Sequence[tuple[dict[str, str], S]]],
    settle: Callable[[], Awaitable[None]],
) -> Handler:
    """`settle` runs before each scrape, to bring the counters up to date."""

    class Collector:
        def collect(self) -> Iterator[Family]:
            return (metric.family(sources()) for metric in metrics)

    registry = prometheus_client.CollectorRegistry()
    registry.register(Collector())
    prometheus_client.ProcessCollector(registry=registry)

    async def scrape(request: web.Request) -> web.Response:
        await settle()
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=prometheus_client.generate_latest(registry), headers=headers)

    return scrape


async def healthz(request: web.Request) -> web.Response:
    return web.Response(text="ok\n")


def guard(current_token: Callable[[], str | None]) -> Middleware:
    """Require the token, if there is one, and keep web pages from changing anything.

    A browser marks every POST and WebSocket with `Origin`, and a page cannot unset it.
    """

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        token = current_token()
        expected = token.encode() if token and request.path != "/healthz" else None
        if expected and not hmac.compare_digest(_offered(request), expected):
            raise web.HTTPUnauthorized(
                text="send the token as `Authorization: Bearer TOKEN`, or as the password\n",
                headers={"WWW-Authenticate": 'Basic realm="parsicache"'},
            )
        changes = request.method not in ("GET", "HEAD") or "Upgrade" in request.headers
        if changes and ("Origin" in request.headers or "Sec-Fetch-Site" in request.headers):
            raise web.HTTPForbidden(text="requests from web pages cannot change the cache\n")
        return await handler(request)

    return check


def _offered(request: web.Request) -> bytes:
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return value.strip().encode(errors="replace")
    try:
        return base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return b""
