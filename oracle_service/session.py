"""The oracle's state for one run of one proxy."""

import logging
from collections.abc import Sequence

from oracle_service import wire
from oracle_service.comparison import Comparison
from oracle_service.predictors.predictor import Recorded
from oracle_service.predictors.registry import PredictorSpec
from oracle_service.runners import Answer, Runner
from oracle_service.scoreboard import Scoreboard
from oracle_service.steps import Step, step_of
from policies.capacity import Capacity
from policies.keys import Key

log = logging.getLogger(__name__)


class Session:
    def __init__(
        self,
        hello: wire.Hello,
        spec: PredictorSpec,
        runner: Runner,
        seed: int,
        future: Recorded | None,
        history: Recorded | None = None,
    ) -> None:
        self.hello, self.spec, self.runner = hello, spec, runner
        self.connections = 0
        self.accesses = 0
        self.predictions = 0
        self.departures = 0
        """Requests that differ from a clairvoyant predictor's trace."""
        self._capacity, self._seed = Capacity(hello.capacity, hello.in_bytes), seed
        self._future = future.keys if future and spec.factory.clairvoyant else None
        self.history = None if spec.factory.clairvoyant else history
        self._now: int | None = None
        self.comparison = Comparison(self._capacity, seed, 0, wire.Start(), wire.Counts())
        self._followed: int | None = 0
        """The number of the proxy's comparison whose start this oracle knows, if it knows one."""
        self._wanted = 0

    @property
    def scoreboard(self) -> Scoreboard:
        return self.comparison.scoreboard

    @property
    def needs_start(self) -> bool:
        return self._followed != self._wanted

    @property
    def is_comparable(self) -> bool:
        """Whether the cache's counts can be set against the optimum's and the shadows'."""
        lost_too_many = self.comparison.lost > wire.MAX_LOST_SHARE * self.comparison.accesses
        return self.hello.is_current and not (self.needs_start or lost_too_many)

    def serve(self, batches: Sequence[wire.Batch]) -> list[Answer]:
        """Answer each batch. Raises ValueError at the first that is malformed."""
        steps = list(map(step_of, batches))
        for step in steps:
            self._count(step)
        return self.runner.serve(steps)

    def _count(self, step: Step) -> None:
        batch, count = step.batch, len(step.keys)
        if self._now is None and batch.elapsed:  # The proxy has served before, without us.
            self.comparison.began_at, self._followed = batch.elapsed, None
        if (gap := batch.elapsed - (self._now or 0)) < 0:
            raise ValueError("time went backwards")
        if gap:
            self.comparison.note_gap(gap)
        self._now, self._wanted = batch.elapsed + count, batch.comparison
        self.accesses += count
        self.predictions += len(step.query)
        if self._future is not None and count:
            self._check_against_trace(step, self._future)
        if batch.start is None or batch.counts is None:
            self.comparison.note(step.keys, step.sizes, batch)
        else:
            beginning = (self._now, batch.start, batch.counts)
            self.comparison = Comparison(self._capacity, self._seed, *beginning)
            self._followed = batch.comparison

    def _check_against_trace(self, step: Step, future: Sequence[Key]) -> None:
        elapsed, keys = step.batch.elapsed, step.keys
        expected = future[elapsed : elapsed + len(keys)]
        departures = len(keys) - sum(map(int.__eq__, keys, expected))
        if departures and not self.departures:
            log.warning(
                "requests from proxy %r depart from the trace within requests %d to %d; "
                "clairvoyant predictions are no longer exact",
                self.hello.instance,
                elapsed + 1,
                elapsed + len(keys),
            )
        self.departures += departures
