"""`--describe-requests` in the simulator."""

from collections.abc import Sequence

from loadgen.traces.trace import Trace
from oracle_service.predictors.checked import CheckedModel
from oracle_service.predictors.predictor import Predictor
from policies.keys import Key


class Describing(Predictor):
    """Adds the name and time that the trace has for each request to the calls of a model."""

    def __init__(self, model: CheckedModel, trace: Trace) -> None:
        super().__init__(model.context)
        self._model, self._trace = model, trace

    def observe(self, key: Key, size: int, now: int) -> None:
        request = self._trace[now - 1]
        self._model.observe(key, size, now, request.name, request.time)

    def predict(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        return self._model.predict(keys, now, self._trace.time_at(now - 1))

    def predict_with_newcomer(self, keys: Sequence[Key], now: int) -> Sequence[float]:
        return self._model.predict_with_newcomer(keys, now, self._trace.time_at(now - 1))
