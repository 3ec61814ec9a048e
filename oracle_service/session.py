"""The oracle's state for one run of one proxy."""

import logging
import math
from collections import deque
from collections.abc import Sequence

from oracle_service import wire
from oracle_service.predictors.predictor import Predictor
from oracle_service.quality import Quality
from oracle_service.scoreboard import Scoreboard
from policies.keys import Key

log = logging.getLogger(__name__)

MAX_BACKLOG = 262_144
"""Accesses that may wait for the scoreboard. Predictions never wait for it."""


class Session:
    def __init__(
        self, hello: wire.Hello, predictor_name: str, predictor: Predictor, scoreboard: Scoreboard
    ) -> None:
        self.hello = hello
        self.predictor_name = predictor_name
        self.predictor = predictor
        self.scoreboard = scoreboard
        self.quality = Quality()
        self.connections = 0
        self.accesses = 0
        self.predictions = 0
        self.departures = 0
        """Requests that differ from a clairvoyant predictor's trace."""
        self.joined_at: int | None = None
        """The proxy's accesses before this oracle knew of it."""
        self._now = 0
        self._unscored_keys: deque[Key] = deque()
        self._unscored_sizes: deque[int] = deque()

    def serve(self, batch: wire.Batch) -> wire.Reply:
        """Raises ValueError, having changed nothing, if the batch is malformed."""
        keys, sizes, query = map(wire.unpack, (batch.keys, batch.sizes, batch.query))
        if len(keys) != len(sizes) or len(keys) > wire.MAX_BATCH or len(query) > wire.MAX_QUERY:
            raise ValueError("a batch needs one size for each key, and must keep to the limits")
        if batch.elapsed < self._now:
            raise ValueError("time went backwards")
        if self.joined_at is None:
            self.joined_at = batch.elapsed
        if batch.elapsed > self._now:
            self.scoreboard.note_gap(batch.elapsed - self._now)
        self._check_against_trace(keys, batch.elapsed)
        self._now = batch.elapsed + len(keys)
        self.accesses += len(keys)
        self.predictions += len(query)
        if self.backlog < MAX_BACKLOG:
            self._unscored_keys.extend(keys)
            self._unscored_sizes.extend(sizes)
        else:
            self.scoreboard.note_gap(len(keys))
        self.quality.requested(keys)
        waits = self._consult(keys, sizes, query, batch.newcomer_first)
        residents = slice(batch.newcomer_first, None)  # The newcomer's own access is yet to come.
        self.quality.answered(query[residents], waits[residents])
        return wire.Reply(waits)

    @property
    def backlog(self) -> int:
        return len(self._unscored_keys)

    def score(self, count: int) -> None:
        """Pass up to `count` accesses of the backlog to the scoreboard."""
        steps = range(min(count, self.backlog))
        keys = [self._unscored_keys.popleft() for _ in steps]
        self.scoreboard.record(keys, [self._unscored_sizes.popleft() for _ in steps])

    def _consult(
        self, keys: list[Key], sizes: list[int], query: list[Key], newcomer_first: bool
    ) -> list[float]:
        predictor, observe = self.predictor, self.predictor.observe
        predict = predictor.predict_with_newcomer if newcomer_first else predictor.predict
        try:
            times = range(self._now - len(keys) + 1, self._now + 1)
            for key, size, now in zip(keys, sizes, times, strict=True):
                observe(key, size, now)
            waits = predict(query, self._now + 1) if query else ()
            return [float(wait) for wait, _ in zip(waits, query, strict=True)]
        except Exception:  # A plugged-in predictor's fault must not stop the scoreboard.
            log.exception("the predictor failed")
            return [math.nan] * len(query)

    def _check_against_trace(self, keys: Sequence[Key], elapsed: int) -> None:
        future = self.predictor.context.future
        if future is None:
            return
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
