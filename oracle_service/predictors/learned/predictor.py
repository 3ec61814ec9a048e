"""`learned`. docs/prediction.md describes it, and how its constants were chosen."""

import math
from collections.abc import Sequence

from oracle_service.predictors.learned.hazards import SPANS, Floats, Hazards
from oracle_service.predictors.learned.history import History, Record, features
from oracle_service.predictors.learned.samples import Samples
from oracle_service.predictors.predictor import PredictorContext, Resumable
from policies.keys import Key

BATCH = 128
SAMPLES_A_QUERY = 4
SAMPLES_A_STEP, SAMPLES_AN_EARLY_STEP = 16, 4
UNTRAINED_STEPS, EARLY_STEPS, UNASKED_STEPS = 20, 300, 1000
QUIET = 16
"""Requests without a query, after which an early model is taught on random recent keys."""
RECENT = 16_384
MAX_ARRIVING = 4096
SHORTEST_HORIZON = 0.1
"""As a share of k. Shorter ones are mostly noise."""
SHORTEST_HORIZON_WITH_SIZES = 4
"""The more sizes differ, the longer a small object is worth holding, and the further ahead we look.
Their spread is the mean over the geometric mean: 1 if they are equal, and 3 to 8 on the web."""
COUNT_PRIOR = 0.25
"""Waits shrink with this power of a key's count, up to 8. Far horizons are learned last, and until
then frequency is the best guide to them."""
MIN_HISTORY, HISTORY_A_RESIDENT, MAX_HISTORY = 65_536, 8, 1_000_000

_DISCOUNTS = [max(count, 1) ** -COUNT_PRIOR for count in range(9)]


class Learned(Resumable):
    """Learns when keys return from past requests alone. Its memory is bounded.

    Its clock counts the accesses that it has observed. A busy proxy sends a random share of them,
    and on that clock every key keeps its true rate.
    """

    def __init__(self, context: PredictorContext) -> None:
        super().__init__(context)
        self._history, self._samples, self._model = History(), Samples(), Hazards(context.rng)
        self._recent: list[Key] = [0] * RECENT
        self._observed = self._last_query = self._turn = self._unlearned = 0
        self._bytes = self._log_bytes = 0.0
        self._arriving: dict[Key, Floats] = {}
        """The features of newcomers that become samples once their request is observed."""
        self._size_up()

    def observe(self, key: Key, size: int, now: int) -> None:
        self._recent[self._observed % RECENT] = key
        self._observed = now = self._observed + 1
        self._history.observe(key, now, self._history_limit)
        if key in self._samples.waiting:
            self._samples.returned(key, now)
        if key in self._arriving:
            self._samples.add(key, self._arriving.pop(key), now + 1)
        self._bytes += size
        self._log_bytes += math.log(size or 1)
        if now % 256 == 1:
            self._size_up()
        early = self._model.steps < (EARLY_STEPS if self._last_query else UNASKED_STEPS)
        if early and now - self._last_query > QUIET and now % 2:
            self._sample_recent(now + 1)

    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        return self._answer(keys, self._history.recall(keys), has_newcomer=False)

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        history = self._history
        _, *rest = history.after_request(history.records.get(keys[0]), self._observed + 1)
        # Its age is 1, as it will be for the request after its own.
        newcomer = (self._observed, *rest)
        return self._answer(keys, [newcomer, *history.recall(keys[1:])], has_newcomer=True)

    def snapshot(self) -> bytes:
        return self._model.snapshot()

    def restore(self, state: bytes) -> None:
        self._model.restore(state)

    def _answer(
        self, keys: Sequence[Key], records: list[Record], has_newcomer: bool
    ) -> list[float]:
        self._last_query = now = self._observed + 1
        matrix = features(records, now)
        if self._model.steps < UNTRAINED_STEPS:
            waits = [(now - record[0]) / record[1] for record in records]
        else:
            learned = self._model.waits(matrix, self._first_span).tolist()
            waits = [
                wait * _DISCOUNTS[int(record[1]) if record[1] < 8 else 8]
                for wait, record in zip(learned, records, strict=True)
            ]
        self._turn += 1
        taken = min(SAMPLES_A_QUERY, len(keys))
        for place in range(self._turn, self._turn + taken):
            place = place * (3 if len(keys) % 3 else 1) % len(keys)
            if place or not has_newcomer:
                self._samples.add(keys[place], matrix[place], now)
            else:
                self._expect(keys[0], matrix[0])
        self._learn(taken, now)
        return waits

    def _expect(self, newcomer: Key, row: Floats) -> None:
        if len(self._arriving) >= MAX_ARRIVING:  # These turned out not to be cacheable.
            self._arriving.clear()
        self._arriving[newcomer] = row

    def _size_up(self) -> None:
        """For a capacity in bytes, k is estimated from the sizes seen."""
        capacity, count = self.context.capacity, max(1, self._observed)
        mean, typical = max(1, self._bytes / count), math.exp(self._log_bytes / count)
        self._k = capacity.amount / (mean if capacity.in_bytes else 1)
        spread = max(1, mean / typical) if capacity.in_bytes else 1
        horizon = min(SHORTEST_HORIZON * spread**3, SHORTEST_HORIZON_WITH_SIZES)
        self._looks_far = horizon > 2 * SHORTEST_HORIZON
        self._history_limit = int(min(MAX_HISTORY, max(MIN_HISTORY, HISTORY_A_RESIDENT * self._k)))
        self._first_span = min(SPANS - 1, int(self._k * horizon / 32).bit_length())

    def _sample_recent(self, now: int) -> None:
        back = int(self.context.rng.random() * min(self._observed, 2 * self._k, RECENT))
        key = self._recent[(self._observed - 1 - back) % RECENT]
        self._samples.add(key, features(self._history.recall([key]), now)[0], now)
        self._learn(1, now)

    def _learn(self, new_samples: int, now: int) -> None:
        self._unlearned += new_samples
        due = SAMPLES_AN_EARLY_STEP if self._model.steps < EARLY_STEPS else SAMPLES_A_STEP
        if self._unlearned >= due and self._samples.count >= BATCH // 2:
            self._unlearned = 0
            batch = self._samples.draw(BATCH, now, self.context.rng, self._looks_far)
            self._model.learn(*batch, self._observed)
