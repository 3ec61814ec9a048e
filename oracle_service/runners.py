"""What serves a proxy's steps with a predictor, and the runner for our own predictors."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Future
from itertools import islice

from oracle_service import wire
from oracle_service.predictors.predictor import Batching, BatchObserving, Predictor
from oracle_service.quality import Quality
from oracle_service.steps import Step
from oracle_service.telemetry import Histogram

log = logging.getLogger(__name__)

LOG_INTERVAL = 60.0
CALLS_TO_RECOVER = 100
"""Good answers in a row after which a fault is no longer shown."""

Answer = wire.Reply | Future[wire.Reply]


class Faults:
    """Counts a predictor's faults, remembers the latest, and logs one now and then."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys(wire.FAULTS, 0)
        self.latest = ""
        self._good_answers = self._unlogged = 0
        self._logged_at = -math.inf

    def note(self, kind: str, message: str) -> None:
        self.counts[kind] += 1
        self.latest, self._good_answers = message, 0
        if (now := time.monotonic()) - self._logged_at < LOG_INTERVAL:
            self._unlogged += 1
            return
        more = f" ({self._unlogged:,} more faults since the last line)" * bool(self._unlogged)
        log.warning("%s%s", message, more)
        self._logged_at, self._unlogged = now, 0

    def answered_well(self) -> None:
        self._good_answers += 1

    @property
    def is_recent(self) -> bool:
        return bool(self.latest) and self._good_answers < CALLS_TO_RECOVER


class Runner(ABC):
    """One predictor, for one run of one proxy."""

    def __init__(self) -> None:
        self.quality = Quality()
        self.faults = Faults()
        self.durations = Histogram()
        """Of the calls of a user's model."""
        self.busy_since: float | None = None
        """When a user's model began the work that it has not finished, by `time.monotonic`."""

    @property
    def is_ready(self) -> bool:
        return True

    @property
    def busy_seconds(self) -> float:
        return 0.0 if (since := self.busy_since) is None else time.monotonic() - since

    @abstractmethod
    def serve(self, steps: Sequence[Step]) -> list[Answer]:
        """Answer each step, now or later. This never waits."""


class InlineRunner(Runner):
    """Calls one of our predictors in the event loop, since a thread would cost more than they."""

    def __init__(self, predictor: Predictor) -> None:
        super().__init__()
        self.predictor = predictor
        self._batching = predictor if isinstance(predictor, Batching) else None
        self._batch_observing = predictor if isinstance(predictor, BatchObserving) else None

    def serve(self, steps: Sequence[Step]) -> list[Answer]:
        answers = list(map(self._consult, steps))
        if self._batching is not None and any(step.query for step in steps):
            waits = iter(self._batching.answer_noted())
            answers = [list(islice(waits, len(step.query))) for step in steps]
        if steps:  # Only the last query has seen all of these accesses.
            self.quality.answered(*steps[-1].residents(answers[-1]))
        return list(map(wire.Reply, answers))

    def _consult(self, step: Step) -> list[float]:
        """Observe and predict. For a predictor that answers in batches, the query is only noted."""
        predictor, newcomer_first = self.predictor, step.batch.newcomer_first
        if step.keys:
            self._observe(step)
        if not step.query:
            return []
        if self._batching is not None:
            self._batching.note_query(step.query, newcomer_first)
            return []
        predict = predictor.predict_with_newcomer if newcomer_first else predictor.predict
        return list(map(float, predict(step.query, step.nows.stop)))

    def _observe(self, step: Step) -> None:
        self.quality.requested(step.keys)
        if self._batch_observing is not None:
            self._batch_observing.observe_batch(step.keys, step.sizes)
            return
        observe = self.predictor.observe
        for key, size, now in zip(step.keys, step.sizes, step.nows, strict=True):
            observe(key, size, now)
