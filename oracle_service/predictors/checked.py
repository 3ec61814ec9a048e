"""A user's own predictor, held to the interface: what it raises or gets wrong is a `ModelError`."""

import contextlib
import inspect
import math
import reprlib
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from oracle_service.predictors.errors import ModelError, NonsenseError
from oracle_service.predictors.predictor import Predictor, PredictorContext, Recorded
from oracle_service.predictors.remote import RemoteModel
from policies.keys import Key

MAX_QUOTED = 200


class CheckedModel(Predictor):
    """Passes calls on to `model`, with a request's name and time if the method takes them."""

    def __init__(self, model: Predictor, context: PredictorContext, label: str) -> None:
        super().__init__(context)
        self._label = label
        self._earlier = 0
        """The requests of a history. The model's `now` goes on from them."""
        self.remote = model if isinstance(model, RemoteModel) else None
        self._observe = _taking(model.observe, 3, "name", "time")
        taken = list(inspect.signature(model.observe).parameters.values())[3:]
        self._takes_description = any(each.default is each.empty for each in taken)
        self._predict = _taking(model.predict, 2, "time")
        self._predict_with_newcomer = None
        if type(model).predict_with_newcomer is not Predictor.predict_with_newcomer:
            self._predict_with_newcomer = _taking(model.predict_with_newcomer, 2, "time")

    def observe(
        self, key: Key, size: int, now: int, name: str | None = None, time: float | None = None
    ) -> None:
        try:
            self._observe(key, size, self._earlier + now, name=name, time=time)
        except (ModelError, KeyboardInterrupt):
            raise
        except BaseException as error:
            what = "failed in observe"
            if self._takes_description and (name is None or time is None):
                lacking = "--describe-requests" if name is None else "times in the trace"
                what += f", which was called without {lacking}"
            raise failure(self._label, what, error) from error

    def observe_history(self, history: Recorded, describes_requests: bool) -> None:
        try:
            for now, (key, size, name, time, _) in enumerate(history, 1):
                self.observe(key, size, now, *((name, time) if describes_requests else ()))
        finally:
            self._earlier = len(history)

    def predict(self, keys: Sequence[Key], now: int, time: float | None = None) -> list[float]:
        return self._waits_from(self._predict, keys, now, time)

    def predict_with_newcomer(
        self, keys: Sequence[Key], now: int, time: float | None = None
    ) -> list[float]:
        if self._predict_with_newcomer is not None:
            return self._waits_from(self._predict_with_newcomer, keys, now, time)
        return [math.nan, *(self.predict(keys[1:], now, time) if len(keys) > 1 else ())]

    def close(self) -> None:
        """End the run: a model behind HTTP is sent the last accesses."""
        if self.remote is not None:
            self.remote.close()

    def _waits_from(
        self, predict: Callable[..., Any], keys: Sequence[Key], now: int, time: float | None
    ) -> list[float]:
        try:
            answer = predict(list(keys), self._earlier + now, time=time)
        except (ModelError, KeyboardInterrupt):
            raise
        except BaseException as error:
            raise failure(self._label, "failed in predict", error) from error
        if not isinstance(answer, str | bytes | Mapping):
            with contextlib.suppress(Exception):
                if len(waits := list(map(float, answer))) == len(keys):
                    return waits
        raise NonsenseError(
            f"predictor {self._label}: predict must give a list with a number, or NaN, for each "
            f"key, but for {len(keys)} it gave {reprlib.repr(answer)}"
        )


def failure(label: str, what: str, error: BaseException) -> ModelError:
    """One line for an exception of a user's predictor, with the place where it was raised."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    said = " ".join(str(error).split())[:MAX_QUOTED]
    cause = f"{type(error).__name__}: {said}" if said else type(error).__name__
    return ModelError(
        f"predictor {label} {what}: {cause} ({Path(place.filename).name}, line {place.lineno})"
    )


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise a predictor's own exception in place of its `ModelError`, for callers in Python."""
    try:
        yield
    except ModelError as error:
        if error.__cause__ is None:
            raise
        raise error.__cause__ from error.__cause__.__cause__


def _taking(method: Callable[..., Any], positional: int, *offered: str) -> Callable[..., Any]:
    """Wrap `method` so that it is given only those of the `offered` keywords that it has.

    They follow the `positional` parameters of the interface. One whose value is None is left to
    its default, if it has one.
    """
    parameters = inspect.signature(method).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    further = list(parameters)[positional:]
    taken = [name for name in offered if takes_any or name in further]
    required = {
        name
        for name in taken
        if name in further and parameters[name].default is inspect.Parameter.empty
    }

    def call(*arguments: Any, **given: Any) -> Any:
        wanted = {n: given[n] for n in taken if given[n] is not None or n in required}
        return method(*arguments, **wanted)

    return call
