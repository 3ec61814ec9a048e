"""A small network that gives a key's hazard of return in each of several spans of the future.

Span j ends 32 * 2^j requests from now, and the hazard is constant within it: the piecewise
exponential model of survival analysis. Its likelihood takes a sample that has not returned yet as
exactly that, so learning never waits for labels.
"""

from functools import cache, lru_cache
from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

from oracle_service.predictors.learned.history import COLUMNS, FEATURES, TO_FEATURES

HIDDEN = 32
SPANS = 20
FIRST_RATE, LAST_RATE, RATE_STEPS = 0.008, 0.001, 200
AVERAGING = 0.03
"""Answers come from a moving average of the weights, so that those of different ages compare."""
INITIAL_LOG_HAZARD = -1.0
MAX_LOG_HAZARD = 5.0
MAX_GRADIENT = 4.0
SEEN_SHARE = 0.5
"""Spans that end beyond this share of the time so far are taught like the first such span."""

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]

ENDS = (32 * 2.0 ** np.arange(SPANS)).astype(np.float32)
_STARTS = np.concatenate([[0], ENDS[:-1]]).astype(np.float32)
_WIDTHS = ENDS - _STARTS
_UP_TO = np.triu(np.ones((SPANS, SPANS)))
# It gives the logarithm of survival at the end of each span, after that of the start, which is 0.
_MINUS_UP_TO = np.hstack([np.zeros((SPANS, 1)), -_UP_TO])
_ZERO, _MAX_LOG_HAZARD = np.zeros(()), np.array(MAX_LOG_HAZARD)
_SPLIT = FEATURES * HIDDEN
_WEIGHTS = _SPLIT + (HIDDEN + 1) * SPANS


class _Saved(msgspec.Struct):
    """`values` is the weights, their average and Adam's two moments, as little-endian float32."""

    model: str
    steps: Annotated[int, msgspec.Meta(ge=0)]
    values: bytes


_MODEL = f"hazards-1 {FEATURES}-{HIDDEN}-{SPANS}"


def _layers(flat: Floats) -> tuple[Floats, Floats, Floats]:
    output = flat[_SPLIT:].reshape(HIDDEN + 1, SPANS)
    return flat[:_SPLIT].reshape(FEATURES, HIDDEN), output[:-1], output[-1]


def initial_values(rng: np.random.Generator) -> Floats:
    """The weights, their average and Adam's two moments, a row each."""
    values = np.zeros((4, _WEIGHTS), np.float32)
    first, second, bias = _layers(values[0])
    first[:] = rng.normal(0, FEATURES**-0.5, first.shape)
    second[:] = rng.normal(0, 0.02, second.shape)
    bias[:] = INITIAL_LOG_HAZARD
    values[1] = values[0]
    return values


def encode_model(steps: int, values: Floats) -> bytes:
    return msgspec.msgpack.encode(_Saved(_MODEL, steps, values.astype("<f4").tobytes()))


def decode_model(state: bytes) -> tuple[int, Floats]:
    """Its steps and its values. Raises ValueError unless they are sound."""
    try:
        saved = msgspec.msgpack.decode(state, type=_Saved)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from error
    if saved.model == _MODEL and len(saved.values) == 4 * _WEIGHTS * np.float32().itemsize:
        values = np.frombuffer(saved.values, "<f4").reshape(4, _WEIGHTS)
        if np.isfinite(values).all() and (values[3] >= 0).all():
            return saved.steps, values
    raise ValueError(f"it does not hold a sound {_MODEL} model")


@cache
def _horizons(first_span: int) -> tuple[Doubles, Doubles]:
    """Survival times these is the expected time held, and the chance of a hit, up to each end."""
    starts, ends = np.eye(SPANS + 1, SPANS), np.eye(SPANS + 1, SPANS, -1)
    held = (starts + ends) * _WIDTHS / 2 @ _UP_TO  # By the trapezoid rule.
    hits = -ends
    hits[0] = 1.000001
    return held[:, first_span:].copy(), hits[:, first_span:].copy()


@lru_cache(64)
def _row_starts(rows: int, width: int) -> NDArray[np.intp]:
    """On so few numbers, `reduceat` takes half the time that `min` along an axis does."""
    return np.arange(0, rows * width, width)


class Hazards:
    def __init__(self, rng: np.random.Generator) -> None:
        self.steps = 0
        self._for_answers: tuple[Doubles, Doubles] | None = None
        self._values = initial_values(rng)
        self._gradient = np.zeros(_WEIGHTS, np.float32)
        self._trained, self._averaged = _layers(self._values[0]), _layers(self._values[1])
        self._slopes = _layers(self._gradient)

    def waits(self, raw: Doubles, first_span: int) -> Doubles:
        """Requests held for each hit gained, if a key is held up to the horizon that suits it best.

        This is the inverse of its Gittins index. For a constant hazard it is the expected wait.
        """
        first, second = self._for_answers or self._prepare_answers()
        hidden = np.log(raw).dot(first)
        values = np.maximum(hidden, _ZERO, out=hidden).dot(second)
        np.exp(np.minimum(values, _MAX_LOG_HAZARD, out=values), values)
        survival = values.dot(_MINUS_UP_TO)
        np.exp(survival, survival)
        to_held, to_hits = _horizons(first_span)
        held = survival.dot(to_held)
        held /= survival.dot(to_hits)
        best: Doubles = np.minimum.reduceat(held.ravel(), _row_starts(*held.shape))
        return best

    def _prepare_answers(self) -> tuple[Doubles, Doubles]:
        """A call of numpy costs more than its arithmetic does, so the steps are folded together.

        The first layer takes the features' scaling, and gets a unit that is always 1 for the bias.
        """
        first, second = np.zeros((COLUMNS, HIDDEN + 1)), self._values[1, _SPLIT:].astype(np.float64)
        first[:, :HIDDEN], first[0, HIDDEN] = TO_FEATURES.dot(self._averaged[0]), 1
        self._for_answers = first, second.reshape(HIDDEN + 1, SPANS)
        return self._for_answers

    def learn(
        self, features: Floats, watched: Floats, returned: NDArray[np.bool_], elapsed: int
    ) -> None:
        """A step of Adam on the loss: hazard * exposure, less log(hazard) where it returned."""
        first, second, bias = self._trained
        hidden = np.maximum(features.dot(first), 0)
        exposure = np.minimum(np.maximum((watched[:, None] - _STARTS) / _WIDTHS, 0), 1)
        error = np.exp(np.minimum(hidden.dot(second) + bias, MAX_LOG_HAZARD))
        error *= exposure
        np.minimum(error, MAX_GRADIENT, out=error)
        (hits,) = (returned & (watched <= ENDS[-1])).nonzero()
        error[hits, ENDS.searchsorted(watched[hits])] -= 1
        features.T.dot(error.dot(second.T) * (hidden > 0), out=self._slopes[0])
        hidden.T.dot(error, out=self._slopes[1])
        error.sum(0, out=self._slopes[2])
        self._step(int(ENDS.searchsorted(elapsed * SEEN_SHARE)))

    def _step(self, last_seen: int) -> None:
        weights, average, mean, square = self._values
        gradient = self._gradient
        gradient += 1e-12  # Idle weights' moments would decay into denormals, which are slow.
        self.steps = steps = self.steps + 1
        mean += (gradient - mean) * 0.1
        square += (gradient * gradient - square) * 0.01
        rate = LAST_RATE + (FIRST_RATE - LAST_RATE) / (1 + steps / RATE_STEPS)
        change = mean / (np.sqrt(square) + 1e-3)
        change *= rate * (1 - 0.99**steps) ** 0.5 / (1 - 0.9**steps)
        by_span = change[_SPLIT:].reshape(-1, SPANS)
        by_span[:, last_seen + 1 :] = by_span[:, last_seen : last_seen + 1]
        weights -= change
        self._for_answers = None
        average += (weights - average) * max(AVERAGING, 2 / (steps + 1))

    def snapshot(self) -> bytes:
        return encode_model(self.steps, self._values)

    def restore(self, state: bytes) -> None:
        self.steps, self._values[:] = decode_model(state)
        self._for_answers = None
