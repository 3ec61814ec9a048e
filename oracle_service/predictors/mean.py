"""The paper's "Mean Predictions", from past requests only."""

from collections import OrderedDict
from collections.abc import Sequence

from oracle_service.predictors.predictor import Predictor, PredictorContext
from policies.errors import InputError
from policies.keys import Key


class Mean(Predictor):
    """Expects a key one mean gap after its last request.

    A key seen once has the time so far as its gap. The `history` most recent keys are remembered,
    and any other is taken to be further off than all of them.
    """

    def __init__(self, context: PredictorContext, *, history: int = 1_000_000) -> None:
        super().__init__(context)
        if history < 1:
            raise InputError(f"predictor mean: history must be at least 1, not {history}")
        self._history = history
        self._seen: OrderedDict[Key, tuple[int, int, int]] = OrderedDict()  # first, last, gaps
        self._observed = 0  # The clock. Unlike `now`, it does not count accesses that were shed.

    def observe(self, key: Key, size: int, now: int) -> None:
        self._observed = now = self._observed + 1
        seen = self._seen
        known = seen.get(key)
        if known is None:
            if len(seen) >= self._history:
                seen.popitem(False)
            seen[key] = (now, now, 0)
        else:
            seen[key] = (known[0], now, known[2] + 1)
            seen.move_to_end(key)

    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        now = self._observed + 1
        unknown = (now, now, 0)
        waits = []
        for key in keys:
            first, last, gaps = self._seen.get(key, unknown)
            waits.append(last - now + ((last - first) / gaps if gaps else float(now)))
        return waits

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        first, _, gaps = self._seen.get(keys[0], (0, 0, 0))
        return [(self._observed + 1 - first) / (gaps + 1), *self.predict(keys[1:], now)]
