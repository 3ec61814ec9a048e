"""`learned`. docs/prediction.md describes it, and how its constants were chosen."""

import math
from collections.abc import Sequence

import numpy as np

from oracle_service.predictors.learned.blend import KEYS_A_TRIAL, Blend
from oracle_service.predictors.learned.hazards import SPANS, Doubles, Hazards
from oracle_service.predictors.learned.history import (
    COUNT,
    DISCOUNT,
    RATE_COUNTS,
    ROW_SIZE,
    History,
    packed,
    raw_values,
)
from oracle_service.predictors.learned.samples import Samples
from oracle_service.predictors.predictor import Batching, PredictorContext, Resumable
from oracle_service.predictors.rate import SIZE_UP_EVERY, Decay, residents_and_spread
from policies.keys import Key

BATCH = 128
SAMPLES_A_QUERY = 4
SAMPLES_AN_EARLY_STEP, STEPS_A_SAMPLE = 4, 32
"""A model that has learned much gains little from a step, so its steps grow further apart."""
MOST_SAMPLES_A_STEP, MOST_SAMPLES_A_FAR_STEP, STEPS_A_FAR_SAMPLE = 32, 192, 16
"""What happens soon changes faster than what happens in the far future, and needs more steps."""
UNTRAINED_STEPS, EARLY_STEPS, UNASKED_STEPS = 20, 300, 1000
QUIET = 16
"""Requests without a query, after which an early model is taught on random recent keys."""
RECENT = 16_384
MAX_ARRIVING = 4096
SHORTEST_HORIZON = 0.1
"""As a share of k. Shorter ones are mostly noise."""
SHORTEST_HORIZON_WITH_SIZES = 4
"""The more sizes differ, the longer a small object is worth holding, and the further we look."""
MIN_HISTORY, HISTORY_A_RESIDENT, MAX_HISTORY = 65_536, 8, 1_000_000


def size_up(k: float, spread: float) -> tuple[bool, int, int]:
    """Whether to learn far horizons, the keys to remember, and the first span that may answer."""
    horizon = min(SHORTEST_HORIZON * spread**3, SHORTEST_HORIZON_WITH_SIZES)
    history_limit = int(min(MAX_HISTORY, max(MIN_HISTORY, HISTORY_A_RESIDENT * k)))
    first_span = min(SPANS - 1, int(k * horizon / 32).bit_length())
    return horizon > 2 * SHORTEST_HORIZON, history_limit, first_span


class Learned(Resumable, Batching):
    """Learns when keys return from past requests alone. Its memory is bounded.

    Its clock counts the accesses that it has observed. A busy proxy sends a random share of them,
    and on that clock every key keeps its true rate.
    """

    def __init__(self, context: PredictorContext) -> None:
        super().__init__(context)
        self._history, self._samples, self._model = History(), Samples(), Hazards(context.rng)
        self._blend, self._queries_to_trial = Blend(), 1
        self._recent: list[Key] = [0] * RECENT
        self._observed = self._last_query = self._turn = self._unlearned = 0
        self._bytes = self._log_bytes = 0.0
        self._last_size, self._log_of_last_size = 1, 0.0
        self._arriving: set[Key] = set()
        """Newcomers that become samples once their request is observed."""
        self._noted, self._noted_at = bytearray(), list[int]()
        self._size_up()

    @property
    def table_sizes(self) -> tuple[int, int]:
        """The keys that have a history, and those that have a sample which waits."""
        return len(self._history.records), len(self._samples.waiting)

    def observe(self, key: Key, size: int, now: int) -> None:
        self._observed = now = self._observed + 1
        self._history.observe(key, now, self._history_limit)
        if key in self._samples.waiting:
            self._samples.returned(key, now)
        if key in self._arriving:
            self._arriving.remove(key)
            self._samples.add(key, packed(self._history.recall([key])), now + 1)
        if size != self._last_size:
            self._last_size, self._log_of_last_size = size, math.log(size or 1)
        self._bytes += size
        self._log_bytes += self._log_of_last_size
        if now % SIZE_UP_EVERY == 1:
            self._size_up()
        if self._model.steps < (EARLY_STEPS if self._last_query else UNASKED_STEPS):
            self._recent[(now - 1) % RECENT] = key
            if now - self._last_query > QUIET and now % 2:
                self._sample_recent(now + 1)

    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        return self._waits(self._rows_for(keys, False), self._last_query)

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        return self._waits(self._rows_for(keys, True), self._last_query)

    def note_query(self, keys: Sequence[Key], has_newcomer: bool) -> None:
        self._noted += self._rows_for(keys, has_newcomer)
        self._noted_at += [self._last_query] * len(keys)

    def answer_noted(self) -> list[float]:
        rows, times, self._noted, self._noted_at = self._noted, self._noted_at, bytearray(), []
        return self._waits(rows, times[0] if times[0] == times[-1] else np.array(times, np.float64))

    def snapshot(self) -> bytes:
        return self._model.snapshot()

    def restore(self, state: bytes) -> None:
        self._model.restore(state)

    def _rows_for(self, keys: Sequence[Key], has_newcomer: bool) -> bytearray:
        """The keys' packed records. A few of them become samples."""
        history, count = self._history, len(keys)
        self._last_query = now = self._observed + 1
        records = history.recall(keys)
        if has_newcomer:  # Its age is 1, as it will be for the request after its own.
            records[0] = history.after_request(history.records.get(keys[0]), now, now - 1)
        rows, stride = packed(records), 3 if count % 3 else 1
        taken = min(SAMPLES_A_QUERY, count)
        self._turn, add = self._turn + 1, self._samples.add
        for turn in range(self._turn, self._turn + taken):
            place = turn * stride % count
            if place or not has_newcomer:
                add(keys[place], rows[place * ROW_SIZE : (place + 1) * ROW_SIZE], now)
            else:
                self._expect(keys[0])
        self._learn(taken, now)
        self._queries_to_trial -= 1
        if self._queries_to_trial <= 0:
            self._add_trial(keys[has_newcomer:][:KEYS_A_TRIAL], now)
        return rows

    def _waits(self, rows: bytearray, now: int | Doubles) -> list[float]:
        return self._blend.answers(self._three_waits(rows, now))

    def _three_waits(self, rows: bytearray, now: int | Doubles) -> Doubles:
        """A row each for the network, the rate and the slow rate."""
        raw, decay = raw_values(rows, now), self._history.decay
        if self._model.steps < UNTRAINED_STEPS:
            by_network = raw[:, 1] / raw[:, COUNT]
        else:
            by_network = self._model.waits(raw, self._first_span) * raw[:, DISCOUNT]
        columns = raw[:, [1, RATE_COUNTS, RATE_COUNTS + 1]].tolist()
        by_rates = [decay.waits((fast, slow), age, self._last_query) for age, fast, slow in columns]
        return np.vstack([by_network, np.transpose(by_rates)])

    def _add_trial(self, keys: Sequence[Key], now: int) -> None:
        if keys:
            waits = self._three_waits(packed(self._history.recall(keys)), now).tolist()
            self._blend.add_trial(now, keys, waits, self._history.last_request)
            self._queries_to_trial = self._blend.spacing

    def _expect(self, newcomer: Key) -> None:
        if len(self._arriving) >= MAX_ARRIVING:  # These turned out not to be cacheable.
            self._arriving.clear()
        self._arriving.add(newcomer)

    def _size_up(self) -> None:
        self._k, spread = residents_and_spread(
            self.context.capacity, self._observed, self._bytes, self._log_bytes
        )
        self._looks_far, self._history_limit, self._first_span = size_up(self._k, spread)
        self._history.decay = Decay(self._k, spread)
        self._blend.size_up(self._k, spread)

    def _sample_recent(self, now: int) -> None:
        back = int(self.context.rng.random() * min(self._observed, 2 * self._k, RECENT))
        key = self._recent[(self._observed - 1 - back) % RECENT]
        self._samples.add(key, packed(self._history.recall([key])), now)
        self._learn(1, now)

    def _learn(self, new_samples: int, now: int) -> None:
        self._unlearned += new_samples
        steps = self._model.steps
        if steps < EARLY_STEPS:
            due = SAMPLES_AN_EARLY_STEP
        elif self._looks_far:
            due = min(MOST_SAMPLES_A_FAR_STEP, steps // STEPS_A_FAR_SAMPLE)
        else:
            due = min(MOST_SAMPLES_A_STEP, steps // STEPS_A_SAMPLE)
        if self._unlearned >= due and self._samples.count >= BATCH // 2:
            self._unlearned = 0
            batch = self._samples.draw(BATCH, now, self.context.rng, self._looks_far)
            self._model.learn(*batch, self._observed)
