"""Runs a user's model in a thread of its own, so that the oracle goes on whatever the model does.

The model is built and called in that one thread. The event loop only hands it steps.
"""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from itertools import repeat
from queue import Empty, SimpleQueue

from oracle_service import wire
from oracle_service.predictors.checked import CheckedModel
from oracle_service.predictors.errors import ModelError, NotReadyError
from oracle_service.predictors.predictor import Recorded
from oracle_service.predictors.registry import show_history
from oracle_service.runners import Answer, Runner
from oracle_service.steps import Step
from policies.errors import InputError

MAX_WAITING_BYTES = 32 * 2**20
STEP_BYTES = 512
"""About what a step takes beside its keys and names."""
LEAST_PATIENCE = 2.0
FLUSH_AFTER = 0.5
"""Seconds without a step after which a model server is sent the accesses that wait for a query."""
GREETING_PATIENCE, GREETING_PAUSE = 20.0, 0.2
"""How long a model server that is not ready is taken to be starting, and between attempts."""

_Job = tuple[Step, int, float, Future[wire.Reply] | None]
"""A step, its bytes, when it was queued, and where its answer goes."""


@dataclass(frozen=True)
class _History:
    trace: Recorded
    describes_requests: bool


class ModelThread(Runner):
    def __init__(self, label: str, build: Callable[[], CheckedModel]) -> None:
        super().__init__()
        self._has_started = self._awaits_history = False
        self.built: Future[None] = Future()
        """Raises the InputError of a model that could not be built."""
        self.has_observed = False
        self.patience = LEAST_PATIENCE
        """A query that has waited this many seconds for the model is not put to it any more."""
        self._label = f"predictor {label}"
        self._jobs: SimpleQueue[_Job | _History | None] = SimpleQueue()
        self._bytes_queued = self._bytes_served = 0  # Each is changed by one thread alone.
        self._is_closed = threading.Event()
        self._why_not_ready = f"{self._label} is still loading"
        self._thread = threading.Thread(target=self._run, args=(build,), name="model", daemon=True)
        self._thread.start()

    @property
    def is_ready(self) -> bool:
        has_failed = self.built.done() and self.built.exception() is not None
        return has_failed or (self._has_started and not self._awaits_history)

    def queue_history(self, history: Recorded, describes_requests: bool) -> None:
        """Have the model observe `history` before any step. It is not ready until it has."""
        self.has_observed = self._awaits_history = True
        self._jobs.put(_History(history, describes_requests))

    def serve(self, steps: Sequence[Step]) -> list[Answer]:
        return list(map(self._queue, steps))

    def close(self, wait: float = 0) -> None:
        """End the thread once the model has had what is queued."""
        self._is_closed.set()
        self._jobs.put(None)
        self._thread.join(wait)

    def _queue(self, step: Step) -> Answer:
        wants_answer = bool(step.query) or step.batch.is_probe
        if not (step.keys or wants_answer):
            return wire.Reply([])
        self.has_observed = True
        if self.built.done() and self.built.exception():
            return self._refuse(step, "failed", str(self.built.exception()))
        if self._bytes_queued - self._bytes_served > MAX_WAITING_BYTES:
            return self._refuse(step, "late", f"{self._label} cannot keep up with the requests")
        answer: Future[wire.Reply] | None = Future() if wants_answer and self.is_ready else None
        size = step.batch.size + STEP_BYTES
        self._bytes_queued += size
        self._jobs.put((step, size, time.monotonic(), answer))
        if wants_answer and answer is None:
            return self._refuse(step, "not-ready", self._why_not_ready)
        return answer or wire.Reply([])

    def _refuse(self, step: Step, kind: str, message: str) -> wire.Reply:
        if not step.batch.is_probe:
            self.faults.note(kind, message)
        return wire.Reply([math.nan] * len(step.query), fault=kind)

    # The rest runs in the model's thread.

    def _run(self, build: Callable[[], CheckedModel]) -> None:
        try:
            model = build()
        except InputError as error:
            self.faults.latest = str(error)
            self.built.set_exception(error)
            return
        self._has_started = model.remote is None
        self.built.set_result(None)
        self._await_server(model)
        self.faults.latest, self._has_started = "", True
        while job := self._next_job(model):
            if isinstance(job, _History):
                self._show(model, job)
                continue
            step, size, queued_at, answer = job
            self.busy_since = time.monotonic()
            reply = self._serve(model, step, queued_at, is_awaited=answer is not None)
            self.busy_since = None
            self._bytes_served += size
            if answer is not None and answer.set_running_or_notify_cancel():
                answer.set_result(reply)
        with contextlib.suppress(ModelError):
            model.close()

    def _show(self, model: CheckedModel, history: _History) -> None:
        try:
            show_history(model, history.trace, history.describes_requests)
        except ModelError as error:
            self.faults.note(error.kind, str(error))
        self._awaits_history = False

    def _await_server(self, model: CheckedModel) -> None:
        """Return once a model server has answered, or has had its time to start."""
        deadline = time.monotonic() + GREETING_PATIENCE
        while model.remote is not None and time.monotonic() < deadline:
            try:
                model.remote.greet()
                return
            except NotReadyError as error:
                self._why_not_ready = str(error)
            except ModelError:  # It is up, and its calls will show what is wrong.
                return
            if self._is_closed.wait(GREETING_PAUSE):
                return

    def _next_job(self, model: CheckedModel) -> _Job | _History | None:
        if model.remote is not None:
            try:
                return self._jobs.get(timeout=FLUSH_AFTER)
            except Empty:
                try:
                    model.remote.flush()
                except ModelError as error:
                    self.faults.note(error.kind, str(error))
        return self._jobs.get()

    def _serve(
        self, model: CheckedModel, step: Step, queued_at: float, is_awaited: bool
    ) -> wire.Reply:
        batch = step.batch
        is_stale = time.monotonic() - queued_at > self.patience
        self.quality.requested(step.keys)
        names, times = batch.names or repeat(None), batch.times or repeat(None)
        try:
            for access in zip(step.keys, step.sizes, step.nows, names, times, strict=False):
                model.observe(*access)
            if not (step.query and is_awaited):
                return wire.Reply([])
            if is_stale:
                return self._refuse(step, "late", f"{self._label} cannot keep up with the misses")
            return wire.Reply(self._predict(model, step))
        except ModelError as error:
            return self._refuse(step, error.kind, str(error))

    def _predict(self, model: CheckedModel, step: Step) -> list[float]:
        predict = model.predict_with_newcomer if step.batch.newcomer_first else model.predict
        began = time.monotonic()
        waits = predict(step.query, step.nows.stop, step.batch.time)
        self.durations.observe(time.monotonic() - began)
        self.faults.answered_well()
        self.quality.answered(*step.residents(waits))
        return waits
