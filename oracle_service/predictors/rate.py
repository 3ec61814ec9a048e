"""`rate`: a key's wait is the inverse of its recent request rate."""

import math
from collections import OrderedDict
from collections.abc import Sequence

from oracle_service.predictors.predictor import Predictor, PredictorContext
from policies.capacity import Capacity
from policies.keys import Key

HALF_LIVES = (8, 256)
"""Of a key's two counts, as multiples of the k keys that the cache holds. The first follows the
traffic as it shifts, and the second tells rare keys apart."""
PRIOR_REQUESTS = 1.0
"""Added to the slower count, so that no rate is 0."""
MAX_KEYS = 1_000_000
SIZE_UP_EVERY = 256

Counts = tuple[float, float]
ONE_REQUEST: Counts = (1.0, 1.0)


def residents_and_spread(
    capacity: Capacity, observed: int, total_bytes: float, total_log_bytes: float
) -> tuple[float, float]:
    """Estimate k, and how much sizes differ, from the requests so far.

    The spread is the mean size over the geometric mean: 1 if sizes are equal or do not count, and
    3 to 8 on the web.
    """
    if not capacity.in_bytes:
        return capacity.amount, 1
    count = max(1, observed)
    mean, typical = max(1, total_bytes / count), math.exp(total_log_bytes / count)
    return capacity.amount / mean, max(1, mean / typical)


class Decay:
    """How a key's counts fade in a cache of k keys, and the wait that they give.

    They fade more slowly if sizes differ, since a small object is worth holding for much longer.
    """

    def __init__(self, k: float, spread: float = 1) -> None:
        unit = max(1, k) * spread**2
        self.fast, self.slow = (math.log(2) / (half_life * unit) for half_life in HALF_LIVES)
        """Rates of decay, for each request."""

    def after_request(self, counts: Counts, gap: float) -> Counts:
        fast, slow = counts
        return 1 + fast * math.exp(-gap * self.fast), 1 + slow * math.exp(-gap * self.slow)

    def waits(self, counts: Counts, age: float, now: float) -> tuple[float, float]:
        """The inverse of the rate of a key that had these counts `age` requests ago.

        The first wait is by the mean of both counts' rates, and the second by the slow one's alone.
        """
        fast = counts[0] * math.exp(-age * self.fast)
        slow = counts[1] * math.exp(-age * self.slow) + PRIOR_REQUESTS
        # Each is divided by what the count would be if every request had been for this key.
        fast *= self.fast / -math.expm1(-now * self.fast)
        slow *= self.slow / -math.expm1(-now * self.slow)
        return 2 / (fast + slow), 1 / slow


class Rate(Predictor):
    """Counts requests, which is the best guide where they come at random.

    Its clock counts the accesses that it has observed, so shedding keeps every key's rate.
    """

    def __init__(self, context: PredictorContext) -> None:
        super().__init__(context)
        self._seen: OrderedDict[Key, tuple[Counts, int]] = OrderedDict()
        """The counts as of each key's last request, and its time."""
        self._observed, self._bytes, self._log_bytes = 0, 0.0, 0.0
        self._decay = Decay(context.capacity.amount)

    def observe(self, key: Key, size: int, now: int) -> None:
        self._observed = now = self._observed + 1
        if (capacity := self.context.capacity).in_bytes:
            self._bytes += size
            self._log_bytes += math.log(size or 1)
            if now % SIZE_UP_EVERY == 1:
                sizes = residents_and_spread(capacity, now, self._bytes, self._log_bytes)
                self._decay = Decay(*sizes)
        self._seen[key] = (self._counts_after_request(key, now), now)
        self._seen.move_to_end(key)
        if len(self._seen) > MAX_KEYS:
            self._seen.popitem(last=False)

    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        now, unknown = self._observed + 1, ((0.0, 0.0), 0)
        known = (self._seen.get(key, unknown) for key in keys)
        return [self._decay.waits(counts, now - last, now)[0] for counts, last in known]

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        now = self._observed + 1
        own, _ = self._decay.waits(self._counts_after_request(keys[0], now), 0, now)
        return [own, *self.predict(keys[1:], now)]

    def _counts_after_request(self, key: Key, now: int) -> Counts:
        if (known := self._seen.get(key)) is None:
            return ONE_REQUEST
        return self._decay.after_request(known[0], now - known[1])
