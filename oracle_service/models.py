"""Making each proxy's predictor, and carrying what it has learned across restarts."""

import logging
from collections.abc import Sequence
from pathlib import Path

from oracle_service.predictors.predictor import Predictor, Resumable
from oracle_service.predictors.registry import (
    PredictorSpec,
    build_predictor,
    default_predictor,
    parse_predictor,
)
from oracle_service.state import read_state, unusable, write_state
from policies.capacity import Capacity
from policies.errors import InputError
from policies.keys import Key

log = logging.getLogger(__name__)

MAX_MODELS = 256


class Models:
    def __init__(
        self, spec: PredictorSpec | None, seed: int, future: Sequence[Key] | None, path: Path | None
    ) -> None:
        """Whatever is wrong with the predictor or the file stops the start, not the first proxy.

        Without a `spec`, each proxy gets the predictor that suits its policy.
        """
        self._spec, self._seed, self._future, self.path = spec, seed, future, path
        self._saved: dict[str, bytes] = {}
        spec = spec or parse_predictor("learned")
        trial = build_predictor(spec, Capacity(1), seed, future)
        if path is None:
            return
        if not isinstance(trial, Resumable):
            raise InputError(f"--state needs a predictor that learns; {spec.text} has no model")
        self._saved = read_state(path)
        try:
            for state in self._saved.values():
                trial.restore(state)
            if not self._saved:
                write_state(path, {})
        except ValueError as error:
            raise unusable(path, f"is damaged: {error}") from error
        except OSError as error:
            raise InputError(f"cannot write --state {path}: {error.strerror}") from error

    def spec_for(self, policy: str) -> PredictorSpec:
        return self._spec or default_predictor(policy)

    def predictor_for(self, name: str, spec: PredictorSpec, capacity: Capacity) -> Predictor:
        """A proxy with no model of its own starts from the one saved last."""
        predictor = build_predictor(spec, capacity, self._seed, self._future)
        if self._saved and isinstance(predictor, Resumable):
            predictor.restore(self._saved.get(name) or next(reversed(self._saved.values())))
            log.info("proxy %r resumes from a saved model", name)
        return predictor

    def keep(self, name: str, predictor: Predictor) -> None:
        if self.path is not None and isinstance(predictor, Resumable):
            self._saved.pop(name, None)
            self._saved[name] = predictor.snapshot()
            if len(self._saved) > MAX_MODELS:
                del self._saved[next(iter(self._saved))]

    def save(self) -> None:
        if self.path is None:
            return
        try:
            write_state(self.path, dict(self._saved))
        except OSError as error:
            log.warning("cannot write --state %s: %s", self.path, error.strerror)
