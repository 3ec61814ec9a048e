"""A user's model that is built before a proxy asks for it."""

from typing import cast

from oracle_service.model_thread import ModelThread
from oracle_service.predictors.predictor import PredictorContext
from oracle_service.predictors.registry import PredictorSpec, build_checked
from policies.capacity import Capacity


class _WatchedContext:
    """Stands for a `PredictorContext`, and notes whether the model has read the capacity."""

    def __init__(self, context: PredictorContext) -> None:
        self.rng, self.future, self.expected = context.rng, context.future, context.capacity
        self.column, self.capacity_was_read = context.column, False

    @property
    def capacity(self) -> Capacity:
        self.capacity_was_read = True
        return self.expected


class EarlyModel:
    """Loading may take long, so a model that has seen no access goes to the next proxy it fits."""

    def __init__(self, spec: PredictorSpec, context: PredictorContext, seed: int) -> None:
        self._context, self._seed = (watched := _WatchedContext(context)), seed
        self.thread = ModelThread(
            spec.text, lambda: build_checked(spec, cast(PredictorContext, watched))
        )

    def adapt(self, capacity: Capacity, seed: int) -> bool:
        """Make it the model of a proxy with these settings. False if it is too late for that."""
        context, built = self._context, self.thread.built
        if self.thread.has_observed or seed != self._seed or (built.done() and built.exception()):
            return False
        if context.expected != capacity and (context.capacity_was_read or not built.done()):
            return False
        context.expected = capacity
        return True
