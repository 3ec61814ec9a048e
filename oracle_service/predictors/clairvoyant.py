"""Predictors that read the trace ahead. They are yardsticks, not something to deploy."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from oracle_service.predictors.predictor import Predictor, PredictorContext
from policies.errors import InputError
from policies.keys import Key, next_times


class Perfect(Predictor):
    """Knows each key's next request. One that never comes is put at the trace's length plus 1."""

    clairvoyant = True

    def __init__(self, context: PredictorContext) -> None:
        super().__init__(context)
        assert context.future is not None
        self._future = context.future
        self._following = next_times(self._future).data
        self._next: dict[Key, int] = {}

    def observe(self, key: Key, size: int, now: int) -> None:
        if now <= len(self._future) and self._future[now - 1] == key:
            self._next[key] = self._following[now - 1]
        else:
            self._next.pop(key, None)

    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        waits: list[float] = self.distort(self._true_waits(keys, now)).tolist()
        return waits

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        if now <= len(self._future) and self._future[now - 1] == keys[0]:
            self._next[keys[0]] = self._following[now - 1]
        else:
            self._next[keys[0]] = self._search(keys[0], now + 1)
        return self.predict(keys, now)

    def distort(self, waits: NDArray[np.float64]) -> NDArray[np.float64]:
        return waits

    def _true_waits(self, keys: Sequence[Key], now: int) -> NDArray[np.float64]:
        try:
            times = np.fromiter(map(self._next.__getitem__, keys), np.float64, len(keys))
        except KeyError:
            times = np.array([self._search(key, now) for key in keys], np.float64)
        return times - now

    def _search(self, key: Key, now: int) -> int:
        """The slow way, for requests that have departed from the trace."""
        times = self._times.get(key, [])
        place = bisect_left(times, now)
        return times[place] if place < len(times) else len(self._future) + 1

    @cached_property
    def _times(self) -> dict[Key, list[int]]:
        return _times_by_key(self._future)


class Noisy(Perfect):
    """The truth plus lognormal(0, sigma) noise, drawn afresh for each query."""

    def __init__(self, context: PredictorContext, *, sigma: float = 2.0) -> None:
        super().__init__(context)
        if sigma < 0:
            raise InputError(f"predictor noisy: sigma must not be negative, not {sigma}")
        self._sigma = sigma

    def distort(self, waits: NDArray[np.float64]) -> NDArray[np.float64]:
        return waits + self.context.rng.lognormal(0.0, self._sigma, len(waits))


class Reversed(Perfect):
    """The worst advice: the sooner a key returns, the further off it is said to be."""

    def distort(self, waits: NDArray[np.float64]) -> NDArray[np.float64]:
        return len(self._future) + 1 - waits


class MeanOffline(Predictor):
    """The paper's "Mean Predictions": one mean gap, over the whole trace, after the last request.

    A key that the trace has once gets the trace's length as its gap.
    """

    clairvoyant = True

    def __init__(self, context: PredictorContext) -> None:
        super().__init__(context)
        assert context.future is not None
        self._length = len(context.future)
        self._gaps = {
            key: (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else self._length
            for key, times in _times_by_key(context.future).items()
        }
        self._due: dict[Key, float] = {}

    def observe(self, key: Key, size: int, now: int) -> None:
        if key in self._gaps:
            self._due[key] = now + self._gaps[key]

    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        due, never = self._due, now + self._length
        return [due.get(key, never) - now for key in keys]

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        return [self._gaps.get(keys[0], self._length), *self.predict(keys[1:], now)]


def _times_by_key(trace: Sequence[Key]) -> dict[Key, list[int]]:
    times = defaultdict(list)
    for time, key in enumerate(trace, 1):
        times[key].append(time)
    return times
