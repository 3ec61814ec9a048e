"""Predictors that say, at each request, when its key is expected next.

`popu` and `pleco` are the baselines of Antoniadis, Coester, Eliáš, Polak and Simon (ICML 2020).
"""

import math
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from oracle_service.predictors.predictor import Predictor, PredictorContext
from policies.errors import InputError
from policies.keys import Key

MAX_KEYS = 1_000_000


class Expecting(Predictor):
    """Keeps each key's expected time and count. Its clock counts the accesses it has observed."""

    def __init__(self, context: PredictorContext) -> None:
        super().__init__(context)
        self._seen: OrderedDict[Key, tuple[float, int]] = OrderedDict()
        self._observed = 0

    @abstractmethod
    def expected(self, key: Key, time: int, count: int) -> float:
        """When `key` is expected after its `count`-th request, at `time`. This changes nothing."""

    def observe(self, key: Key, size: int, now: int) -> None:
        self._observed += 1
        count = self._seen.pop(key, (0, 0))[1] + 1
        self._seen[key] = (self.expected(key, self._observed, count), count)
        if len(self._seen) > MAX_KEYS:
            self._seen.popitem(last=False)

    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        now = self._observed + 1
        unknown = (2.0 * now, 0)
        return [self._seen.get(key, unknown)[0] - now for key in keys]

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        now, count = self._observed + 1, self._seen.get(keys[0], (0, 0))[1] + 1
        return [self.expected(keys[0], now, count) - now, *self.predict(keys[1:], now)]


class Popu(Expecting):
    """Expects a key to keep its share of the requests so far."""

    def expected(self, key: Key, time: int, count: int) -> float:
        return time + time / count


class Pleco(Expecting):
    """Takes a key's share of the weight of all requests so far for its chance to come next.

    The request i steps back weighs (i + 10)^-1.8 * e^(-i/670). A power is an integral over
    exponentials, so the weight is kept as a few sums that each decay at one rate. That is exact to
    about one part in a million, and costs the same for every request.
    """

    _STEP = 0.6
    _RATES = np.exp(np.arange(-13, 1.5, _STEP))
    _DECAYS = _RATES + 1 / 670
    _OWN = _STEP * _RATES**1.8 * np.exp(-10 * _RATES - _DECAYS) / math.gamma(1.8)
    """The parts of the latest request's weight."""
    _FORGOTTEN_AFTER = 16_384

    def __init__(self, context: PredictorContext) -> None:
        super().__init__(context)
        self._weights: OrderedDict[Key, tuple[NDArray[np.float64], int]] = OrderedDict()
        """The parts of each recent key's weight as of its last request, and the time of that."""

    def expected(self, key: Key, time: int, count: int) -> float:
        of_all = self._OWN @ (np.expm1(-self._DECAYS * time) / np.expm1(-self._DECAYS))
        return time - 1 + float(of_all / self._weight(key, time).sum())

    def observe(self, key: Key, size: int, now: int) -> None:
        super().observe(key, size, now)
        self._weights[key] = (self._weight(key, self._observed), self._observed)
        self._weights.move_to_end(key)
        if len(self._weights) > self._FORGOTTEN_AFTER:
            self._weights.popitem(last=False)

    def _weight(self, key: Key, time: int) -> NDArray[np.float64]:
        parts, last = self._weights.get(key, (0.0, time))
        weight: NDArray[np.float64] = self._OWN + parts * np.exp(self._DECAYS * (last - time))
        return weight


class Column(Expecting):
    """Reads each request's expected time from a column of the trace, whoever made it."""

    clairvoyant = True

    def __init__(self, context: PredictorContext, *, name: str = "") -> None:
        super().__init__(context)
        if not name:
            raise InputError("name the trace's column of predictions, as in column:name=next")
        assert context.column is not None
        self._times = context.column(name)

    def expected(self, key: Key, time: int, count: int) -> float:
        return self._times[time - 1] if time <= len(self._times) else math.nan
