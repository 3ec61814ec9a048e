"""Playing a plan through the proxy's capacity loop, with expiry and changes as it has them."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loadgen.simulation.simulator import Setup
from oracle_service.predictors.registry import build_predictor
from parsicache.advice.answers import FOREVER
from parsicache.advice.plan import CODE, Plan
from policies.keys import Key
from policies.registry import build_cache

_STEP = 65_536
_HIT, _FIRST, _VARIANT, _EXPIRED, _PURGED, _EVICTED, _DECLINED, _COLLAPSED, _STALE = (
    CODE[cause]
    for cause in (
        *("", "first-sight", "variant", "expired", "purged"),
        *("evicted", "declined", "collapsed", "stale"),
    )
)


@dataclass
class Played:
    causes: NDArray[np.uint8]
    """For each of the plan's rows; 0 for a hit, and for a change."""
    evictions: int = 0
    queries: int = 0


def play(plan: Plan, setup: Setup | None) -> Played:
    """With no `setup`, nothing is ever evicted."""
    room = None if setup is None else _Room(setup)
    causes = bytearray()
    expires: dict[Key, float] = {}
    """Of every key that was ever stored."""
    served_until: dict[Key, float] = {}
    stored_at: dict[Key, int] = {}
    changed_at: dict[Key, int] = {}
    seen_urls: set[Key] = set()
    for row, is_change, url, key, size, now, lifetime, grace, window, cause, was_hit in _rows(plan):
        if is_change:
            changed_at[url] = row
        if is_change or cause == _COLLAPSED:
            causes.append(_HIT if is_change else cause)
            continue
        must_store = True
        if key not in expires:
            # Our own log may begin while the cache is warm.
            warm = was_hit and (room is None or not room.cache.evictions)
            cause = cause or (_HIT if warm else _VARIANT if url in seen_urls else _FIRST)
            seen_urls.add(url)
        elif changed_at and changed_at.get(url, -1) > stored_at[key]:
            cause = _PURGED
        elif now >= expires[key]:
            is_served = now < served_until[key] and (room is None or key in room.resident)
            cause = cause or (_STALE if is_served else _EXPIRED)
        elif room is not None and key not in room.resident:
            cause = cause or (_DECLINED if key in room.declined else _EVICTED)
        else:
            must_store = bool(cause)
        if must_store:
            expires[key], stored_at[key] = now + lifetime, row
            served_until[key] = now + lifetime + window
        if room is not None:
            room.access(key, size, now, now + lifetime + grace if must_store else None)
        causes.append(cause)
    counts = (room.cache.evictions + room.cache.declined, room.queries) if room else ()
    return Played(np.frombuffer(causes, np.uint8), *counts)


def _rows(plan: Plan) -> Iterator[tuple[Any, ...]]:
    columns = (
        *(plan.rows, plan.is_change, plan.urls, plan.keys, plan.sizes, plan.seconds),
        *(plan.lifetimes, plan.graces, plan.stale_windows, plan.missed, plan.was_hit),
    )
    for start in range(0, len(plan.rows), _STEP):
        yield from zip(*(each[start : start + _STEP].tolist() for each in columns), strict=True)


class _Room:
    def __init__(self, setup: Setup) -> None:
        self.cache = build_cache(setup.policy, setup.capacity, setup.budget or 0, setup.seed)
        self.resident = self.cache.weights
        self.declined: set[Key] = set()
        self.queries = self._accesses = 0
        self._predictor = None
        if setup.predictor is not None:
            self._predictor = build_predictor(setup.predictor, setup.capacity, setup.seed)
        self._deaths: list[tuple[float, Key]] = []
        self._death_of: dict[Key, float] = {}

    def access(self, key: Key, size: int, now: float, death: float | None) -> None:
        """`death` is given if it is stored anew, and says when it will be of no more use."""
        self._accesses += 1
        if key in self.resident:
            self.cache.hit(key)
        else:
            self._admit(key, size, now)
        if death is not None and death < FOREVER:
            self._death_of[key] = death
            heapq.heappush(self._deaths, (death, key))
        if self._predictor is not None:
            self._predictor.observe(key, size, self._accesses)

    def _admit(self, key: Key, size: int, now: float) -> None:
        cache, deaths, predictor = self.cache, self._deaths, self._predictor
        while deaths and deaths[0][0] <= now and not cache.has_room(cache.capacity.weight(size)):
            death, dead = heapq.heappop(deaths)
            if dead in self.resident and self._death_of[dead] == death:
                cache.remove(dead)
        if predictor is not None and (asked := cache.ask(key, size)):
            predict = predictor.predict_with_newcomer if asked[0] == key else predictor.predict
            self.queries += len(asked)
            cache.admit(key, size, asked, predict(asked, self._accesses))
        else:
            cache.admit(key, size)
        if key in self.resident:
            self.declined.discard(key)
        else:
            self.declined.add(key)
