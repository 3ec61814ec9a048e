"""What a predictor is told, and what it must answer."""

import math
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from policies.capacity import Capacity
from policies.keys import Key


class Recorded(Protocol):
    """A trace, as far as predictors need one: as the future, or as a history."""

    @property
    def name(self) -> str: ...

    @property
    def keys(self) -> Sequence[Key]: ...

    def column(self, name: str) -> Sequence[float]: ...

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[tuple[Key, int, str, float | None, str]]:
        """Each request's key, size, target, time and text."""


@dataclass(frozen=True, slots=True)
class PredictorContext:
    """What a predictor is built with. `rng` must be its only source of randomness."""

    capacity: Capacity
    rng: np.random.Generator
    future: Sequence[Key] | None = None
    """The whole trace, for clairvoyant predictors alone."""
    column: Callable[[str], Sequence[float]] | None = None
    """Likewise: gives a column of the trace's table by its name, with a number for each request."""


class Predictor(ABC):
    """Says how soon keys will be requested again.

    Time is the count of cacheable requests; the first is at time 1. With `--describe-requests`,
    an `observe` that has the parameters `name` and `time` also gets the request's target and its
    seconds since 1970, and a `predict` that has `time` gets that of the miss.
    """

    clairvoyant: ClassVar[bool] = False
    """True for a predictor that reads `context.future`. Every output labels it so."""

    def __init__(self, context: PredictorContext) -> None:
        self.context = context

    @abstractmethod
    def observe(self, key: Key, size: int, now: int) -> None:
        """`key`, of `size` bytes, was requested. Time skips where a proxy dropped accesses.

        A saturated proxy sends a uniform sample of them.
        """

    @abstractmethod
    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        """For each key, the requests from `now` until its next one, or NaN for no idea.

        The request at `now` is the miss being served, and has not been observed yet. After a
        restart, a key may never have been observed.
        """

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        """As `predict`, but the first key is the one requested at `now`, for a policy that may
        decline it. Its answer is the wait from that request to its next.
        """
        return [math.nan, *(self.predict(keys[1:], now) if len(keys) > 1 else ())]


class Resumable(Predictor):
    """A predictor whose model `--state` can save."""

    @abstractmethod
    def snapshot(self) -> bytes: ...

    @abstractmethod
    def restore(self, state: bytes) -> None:
        """Raises ValueError if `state` is not one of its snapshots."""


class BatchObserving(Predictor):
    """A predictor that keeps its own clock, and takes many accesses in one call."""

    @abstractmethod
    def observe_batch(self, keys: "array[int]", sizes: "array[int]") -> None: ...


class Batching(Predictor):
    """A predictor that answers many queries at once for little more than the cost of one."""

    @abstractmethod
    def note_query(self, keys: Sequence[Key], has_newcomer: bool) -> None:
        """In place of a prediction, at the same point among the accesses."""

    @abstractmethod
    def answer_noted(self) -> list[float]:
        """The waits for all keys noted since the last call, in order."""
