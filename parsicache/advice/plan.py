"""A log under one configuration: each request's cache key, and whether it could be a hit."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.log import GET, NO_FACTS, Log, Url
from loadgen.traces.times import SECOND
from loadgen.traces.trace import DEFAULT_SIZE, Trace
from parsicache.advice.answers import FOREVER, Judge, Judgement
from parsicache.advice.ranges import pieces_of
from policies.keys import key_of
from proxy.config.route import NO_LIMIT, Route
from proxy.config.router import Router
from proxy.config.settings import ProxyConfig
from proxy.reporting.counters import MISS_CAUSES
from proxy.rules.reasons import Reason
from proxy.stores.disk.directory import DISK_BLOCK

CAUSES = ("", "stale", *MISS_CAUSES)
"""The first stands for a hit."""
CODE = {cause: code for code, cause in enumerate(CAUSES)}
_PIECE_STEP = np.uint64(0x9E3779B97F4A7C15)
"""Odd and large, so that the keys of an object's pieces scatter like hashes."""


@dataclass(frozen=True, eq=False)
class Plan:
    """One element for each request that could be stored, and for each change to a URL.

    Where an object is asked for in ranges, a request has one for each piece that it touches.
    """

    rows: NDArray[np.intp]
    """Its place in the log."""
    is_change: NDArray[np.bool_]
    urls: NDArray[np.uint64]
    objects: NDArray[np.uint64]
    keys: NDArray[np.uint64]
    """All are hashes. An object is one variant of its URL, and a key is that or a piece of it."""
    sizes: NDArray[np.int64]
    seconds: NDArray[np.float64]
    lifetimes: NDArray[np.float64]
    graces: NDArray[np.float64]
    missed: NDArray[np.uint8]
    was_hit: NDArray[np.bool_]
    stale_windows: NDArray[np.float64]
    sent: NDArray[np.float64]
    unseen: NDArray[np.float64]
    """The share of a piece's `sent` that no earlier request had asked for."""

    def only(self, chosen: NDArray[Any] | slice) -> "Plan":
        return Plan(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def expiring_within(self, lifetime: float) -> "Plan":
        """With this lifetime in place of the one that was assumed."""
        return replace(self, lifetimes=np.where(self.lifetimes < FOREVER, self.lifetimes, lifetime))

    def distinct_sizes(self) -> NDArray[np.int64]:
        gets = ~self.is_change
        return self.sizes[gets][np.unique(self.keys[gets], return_index=True)[1]]


def log_of(trace: Trace) -> Log:
    """A trace that is no log is taken as one in which every answer is a 200."""
    if trace.log is not None:
        return trace.log
    sizes = np.full(len(trace.names), DEFAULT_SIZE) if trace.sizes is None else trace.sizes
    pairs = zip(trace.names, trace.targets, strict=True)
    urls = [Url("", "", name if name[0] == "/" else path.partition("?")[0]) for name, path in pairs]
    none, sent = np.zeros_like(trace.codes), sizes[trace.codes]
    kinds, statuses = none.astype(np.uint8), none.astype(np.uint16)
    has_sizes = trace.sizes is not None
    return Log(
        urls, [NO_FACTS], has_sizes, kinds, trace.codes, none, statuses, sent, sent, trace.times
    )


def plan_of(log: Log, config: ProxyConfig, hosts_apart: bool) -> tuple[Plan, NDArray[np.uint8]]:
    """Also, for each row of the log, why its answer cannot be stored."""
    routes, route_codes, url_hashes = _placed(log, Router(config), hosts_apart)
    urls = url_hashes[log.url_codes]
    judged, limits, kinds = _judged(log, routes, route_codes[log.url_codes])

    def each_row(values: list[Any], dtype: type) -> NDArray[Any]:
        return np.array(values, dtype)[kinds]

    is_change = log.kinds != GET
    variants = [key_of(j.variant.encode(errors="replace")) if j.variant else 0 for j in judged]
    keys = urls ^ each_row(variants, np.uint64)
    unstored = each_row([CODE.get(j.unstored, CODE["error"]) for j in judged], np.uint8)
    unstored[is_change] = 0
    storable = (unstored == 0) & ~is_change
    sizes = _largest_by(keys, np.where(storable, log.sizes, 0))
    unstored[storable & (sizes > each_row(limits, np.int64))] = CODE[Reason.TOO_LARGE]
    lifetimes = each_row([j.lifetime for j in judged], np.float64)
    plan = Plan(
        np.arange(len(keys)),
        is_change,
        urls,
        keys,
        keys,
        sizes,
        np.zeros(len(keys)) if log.times is None else (log.times - log.times.min()) / SECOND,
        _completed(lifetimes, urls, storable & (unstored == 0)),
        each_row([j.grace for j in judged], np.float64),
        each_row([CODE[j.missed] for j in judged], np.uint8),
        each_row([j.was_hit for j in judged], np.bool_),
        each_row([j.stale_window for j in judged], np.float64),
        np.where(is_change, 0.0, log.sent),
        np.zeros(len(keys)),
    )
    plan = _in_pieces(plan, log, storable, unstored == 0)
    if config.store.on_disk:
        plan = replace(plan, sizes=plan.sizes + DISK_BLOCK - plan.sizes % DISK_BLOCK)
    return plan, unstored


def _in_pieces(plan: Plan, log: Log, storable: NDArray[np.bool_], kept: NDArray[np.bool_]) -> Plan:
    """The `kept` rows of a plan of the whole log, with the objects that have ranges in pieces."""
    is_stored, is_range = kept & storable, log.statuses == 206
    is_split = is_stored & np.isin(plan.keys, plan.keys[is_stored & is_range])
    if not is_split.any():
        return plan.only(kept)
    tells_size = storable & ((log.statuses == 200) | (log.sizes > log.sent))
    whole_sizes = _largest_by(plan.keys, np.where(tells_size, log.sizes, 0))
    pieces = pieces_of(log, np.flatnonzero(is_split), plan.keys, whole_sizes)
    split = plan.only(pieces["row"])
    split = replace(
        split,
        keys=split.keys + pieces["number"].astype(np.uint64) * _PIECE_STEP,
        sizes=pieces["size"],
        sent=split.sent * pieces["share"],
        unseen=np.where(split.was_hit, 0, pieces["unseen"]),
    )
    parts = vars(plan.only(kept & ~is_split)).values(), vars(split).values()
    joined = Plan(*map(np.concatenate, zip(*parts, strict=True)))
    return joined.only(np.argsort(joined.rows, kind="stable"))


def _judged(
    log: Log, routes: list[Route], route_codes: NDArray[np.int64]
) -> tuple[list[Judgement], list[int], NDArray[np.intp]]:
    """Asks the rules once for each kind of request. Also its limit of size, and each row's kind."""
    statuses = log.statuses if log.statuses.any() else np.full_like(log.statuses, 200)
    combined = (log.fact_codes.astype(np.int64) * len(routes) + route_codes) * 1000 + statuses
    _, examples, kinds = np.unique(combined, return_index=True, return_inverse=True)
    judge, judged, limits = Judge(log.facts), [], []
    for row in examples.tolist():
        route, status = routes[route_codes[row]], int(statuses[row])
        judged.append(judge.judge(route, status, log.facts[log.fact_codes[row]]))
        limits.append(_size_limit(route, status, judged[-1]))
    return judged, limits, kinds


def _placed(
    log: Log, router: Router, hosts_apart: bool
) -> tuple[list[Route], NDArray[np.int64], NDArray[np.uint64]]:
    """For each of the log's URLs, its route and a hash of what it is cached under."""
    routes: dict[Route, int] = {}
    route_codes, hashes = [], []
    for url in log.urls:
        host = url.host.encode()
        route, target = router.routes_for(host).place(url.target.encode(errors="replace"))
        route_codes.append(routes.setdefault(route, len(routes)))
        site = host if hosts_apart or route.preserve_host else b""
        hashes.append(key_of(b" ".join((target, site, route.partition, url.scheme.encode()))))
    return list(routes), np.array(route_codes), np.array(hashes, np.uint64)


def _size_limit(route: Route, status: int, judgement: Judgement) -> int:
    if judgement.was_too_large is not None and route.max_sliced_size == NO_LIMIT:
        return -1 if judgement.was_too_large else NO_LIMIT  # Its limit may have been a flag.
    return route.max_sliced_size if status == 206 else route.max_object_size


def _completed(
    lifetimes: NDArray[np.float64], urls: NDArray[np.uint64], is_stored: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """Each unknown lifetime becomes the longest that its URL has."""
    if (unknown := np.isnan(lifetimes)).any():
        known = np.where(is_stored & ~unknown, lifetimes, 0)
        lifetimes[unknown] = _largest_by(urls, known)[unknown]
    return lifetimes


def _largest_by(groups: NDArray[np.uint64], values: NDArray[Any]) -> NDArray[Any]:
    distinct, places = np.unique(groups, return_inverse=True)
    largest = np.zeros(len(distinct), values.dtype)
    np.maximum.at(largest, places, values)
    return largest[places]
