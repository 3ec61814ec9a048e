"""Making each proxy's predictor, and carrying what it has learned across restarts."""

import asyncio
import logging
from dataclasses import dataclass
from pathlib import Path

from oracle_service import wire
from oracle_service.early_model import EarlyModel
from oracle_service.model_thread import LEAST_PATIENCE
from oracle_service.predictors.predictor import Recorded, Resumable
from oracle_service.predictors.registry import (
    PredictorSpec,
    build_predictor,
    context_for,
    default_predictor,
    is_built_in,
    parse_predictor,
    show_history,
)
from oracle_service.runners import InlineRunner, Runner
from oracle_service.state import read_state, unusable, write_state
from policies.capacity import Capacity
from policies.errors import InputError

log = logging.getLogger(__name__)

MAX_MODELS = 256
LAST_CALL_WAIT = 1.0


@dataclass(frozen=True)
class OracleConfig:
    predictor: PredictorSpec | None
    """None gives each proxy the one that suits its policy."""
    seed: int
    future: Recorded | None = None
    token: str | None = None
    state: Path | None = None
    expected_capacity: Capacity | None = None
    """That of the first proxy, if it is known."""
    history: Recorded | None = None
    is_demo: bool = False
    """It has the default predictors of `demo` and compose."""


class Models:
    def __init__(self, config: OracleConfig) -> None:
        """Whatever is wrong with the predictor or the file stops the start, not the first proxy.

        So a user's model is loaded here, however long that takes, and that proxy then gets it.
        """
        self._config, self.path = config, config.state
        self._saved: dict[str, bytes] = {}
        self._in_use: dict[Runner, EarlyModel] = {}
        self._spare: EarlyModel | None = None
        spec = config.predictor or parse_predictor("learned")
        if self.path is not None and not issubclass(spec.factory, Resumable):
            raise InputError(f"--state needs a predictor that learns; {spec.text} has no model")
        if not is_built_in(spec):
            self._spare = self._load(spec, config.expected_capacity or Capacity(1), config.seed)
            self._spare.thread.built.result()
            return
        trial = build_predictor(spec, Capacity(1), config.seed, config.future)
        if self.path is not None and isinstance(trial, Resumable):
            self._read_saved(self.path, trial)

    def spec_for(self, policy: str) -> PredictorSpec:
        return self._config.predictor or default_predictor(policy, self._config.is_demo)

    def seed_for(self, hello: wire.Hello) -> int:
        """Raises ValueError if an experiment's seed is no number."""
        return self._config.seed if hello.experiment_seed is None else int(hello.experiment_seed)

    async def runner_for(self, hello: wire.Hello) -> Runner:
        """A proxy with no saved model of its own starts from the one saved last.

        An experiment starts from none, as a simulation does.
        """
        spec, seed = self.spec_for(hello.policy), self.seed_for(hello)
        capacity = Capacity(hello.capacity, hello.in_bytes)
        if not is_built_in(spec):
            return self._users_model(spec, capacity, seed, hello)
        future = self._config.future
        predictor = await asyncio.to_thread(build_predictor, spec, capacity, seed, future)
        if self._saved and isinstance(predictor, Resumable) and hello.experiment_seed is None:
            own = self._saved.get(hello.instance)
            predictor.restore(own or next(reversed(self._saved.values())))
            log.info("proxy %r resumes from a saved model", hello.instance)
        if (history := self._config.history) is not None:
            await asyncio.to_thread(show_history, predictor, history, False)
        return InlineRunner(predictor)

    def release(self, runner: Runner) -> None:
        """Its proxy's run is over."""
        if (model := self._in_use.pop(runner, None)) is None:
            return
        if self._spare is None and not model.thread.has_observed:
            self._spare = model
        else:
            model.thread.close()

    def keep(self, hello: wire.Hello, runner: Runner) -> None:
        """Note what a proxy's predictor has learned, for the next `save`."""
        if self.path is None or hello.experiment_seed is not None:
            return
        if isinstance(runner, InlineRunner) and isinstance(runner.predictor, Resumable):
            self._saved.pop(hello.instance, None)
            self._saved[hello.instance] = runner.predictor.snapshot()
            if len(self._saved) > MAX_MODELS:
                del self._saved[next(iter(self._saved))]

    def save(self) -> None:
        if self.path is None:
            return
        try:
            write_state(self.path, dict(self._saved))
        except OSError as error:
            log.warning("cannot write --state %s: %s", self.path, error.strerror)

    def close(self) -> None:
        """End users' models. This waits briefly, so that they get the last accesses."""
        for model in filter(None, (self._spare, *self._in_use.values())):
            model.thread.close(LAST_CALL_WAIT)

    def _users_model(
        self, spec: PredictorSpec, capacity: Capacity, seed: int, hello: wire.Hello
    ) -> Runner:
        model, self._spare = self._spare, None
        if model is not None and not model.adapt(capacity, seed):
            model.thread.close()
            model = None
        model = model or self._load(spec, capacity, seed)
        model.thread.patience = max(LEAST_PATIENCE, hello.timeout)
        if self._config.history is not None:
            model.thread.queue_history(self._config.history, hello.describes_requests)
        self._in_use[model.thread] = model
        return model.thread

    def _load(self, spec: PredictorSpec, capacity: Capacity, seed: int) -> EarlyModel:
        return EarlyModel(spec, context_for(spec, capacity, seed, self._config.future), seed)

    def _read_saved(self, path: Path, trial: Resumable) -> None:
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
