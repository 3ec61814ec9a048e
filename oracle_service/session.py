"""The oracle's state for one run of one proxy."""

import logging
import math
import time
from array import array
from collections.abc import Sequence
from itertools import islice

from oracle_service import wire
from oracle_service.predictors.predictor import Batching, BatchObserving, Predictor
from oracle_service.quality import Quality
from oracle_service.scoreboard import Scoreboard
from policies.keys import Key

log = logging.getLogger(__name__)

MAX_BACKLOG = 262_144
"""Accesses that may wait for the scoreboard. Predictions never wait for it."""
BUSY_WINDOW, BUSY_SHARE = 1.0, 0.04
"""If scoring takes this share of a core while the proxy has several clients, the shadows sample."""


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
        self._window_began, self._scoring_time, self._crowded = time.monotonic(), 0.0, False
        self._unscored_keys, self._unscored_sizes = array("Q"), array("Q")
        self._batching = predictor if isinstance(predictor, Batching) else None
        self._observe = (
            predictor.observe_batch if isinstance(predictor, BatchObserving) else self._observe_each
        )

    def serve(self, batches: Sequence[wire.Batch]) -> list[wire.Reply]:
        """Raises ValueError at the first batch that is malformed, which changes nothing."""
        queries, answers = list[list[Key]](), list[list[float]]()
        try:
            for batch in batches:
                keys, sizes, query = self._take(batch)
                queries.append(query)
                answers.append(self._consult(keys, sizes, query, batch.newcomer_first))
        finally:
            if self._batching is not None and any(queries):
                waits = iter(self._batching.answer_noted())
                answers = [list(islice(waits, len(query))) for query in queries]
        # Only the last query has seen all of these accesses. A newcomer's own is yet to come.
        if batches:
            residents = slice(batches[-1].newcomer_first, None)
            self.quality.answered(queries[-1][residents], answers[-1][residents])
        return list(map(wire.Reply, answers))

    def _take(self, batch: wire.Batch) -> tuple["array[int]", "array[int]", list[Key]]:
        keys, sizes = wire.unpack(batch.keys), wire.unpack(batch.sizes)
        query, count = wire.unpack(batch.query).tolist(), len(keys)
        if count != len(sizes) or count > wire.MAX_BATCH or len(query) > wire.MAX_QUERY:
            raise ValueError("a batch needs one size for each key, and must keep to the limits")
        if batch.elapsed < self._now:
            raise ValueError("time went backwards")
        if self.joined_at is None:
            self.joined_at = batch.elapsed
        if batch.elapsed > self._now:
            self.scoreboard.note_gap(batch.elapsed - self._now)
        self._now = batch.elapsed + count
        self._crowded |= batch.crowded
        self.predictions += len(query)
        if count:
            self._note_accesses(keys, sizes)
        return keys, sizes, query

    def _note_accesses(self, keys: "array[int]", sizes: "array[int]") -> None:
        self.accesses += len(keys)
        if (future := self.predictor.context.future) is not None:
            self._check_against_trace(keys, future)
        if len(self._unscored_keys) < MAX_BACKLOG:
            self._unscored_keys += keys
            self._unscored_sizes += sizes
        else:
            self.scoreboard.note_gap(len(keys))
        self.quality.requested(keys)

    @property
    def backlog(self) -> int:
        return len(self._unscored_keys)

    def score(self, count: int) -> None:
        """Pass up to `count` accesses of the backlog to the scoreboard."""
        began = time.process_time()
        keys, sizes = self._unscored_keys[:count], self._unscored_sizes[:count]
        del self._unscored_keys[:count], self._unscored_sizes[:count]
        self.scoreboard.record(keys, sizes)
        self._scoring_time += time.process_time() - began
        if (elapsed := time.monotonic() - self._window_began) >= BUSY_WINDOW:
            if self._crowded and self._scoring_time > BUSY_SHARE * elapsed:
                self.scoreboard.sample_more_thinly()
            self._window_began, self._scoring_time, self._crowded = time.monotonic(), 0.0, False

    def _consult(
        self, keys: "array[int]", sizes: "array[int]", query: list[Key], newcomer_first: bool
    ) -> list[float]:
        """For a predictor that answers in batches, the query is only noted."""
        predictor = self.predictor
        try:
            if keys:
                self._observe(keys, sizes)
            if not query:
                return []
            if self._batching is not None:
                self._batching.note_query(query, newcomer_first)
                return []
            predict = predictor.predict_with_newcomer if newcomer_first else predictor.predict
            waits = list(map(float, predict(query, self._now + 1)))
            if len(waits) != len(query):
                raise ValueError(f"it gave {len(waits)} waits for {len(query)} keys")
            return waits
        except Exception:  # A plugged-in predictor's fault must not stop the scoreboard.
            log.exception("the predictor failed")
            return [math.nan] * len(query)

    def _observe_each(self, keys: "array[int]", sizes: "array[int]") -> None:
        observe, times = self.predictor.observe, range(self._now - len(keys) + 1, self._now + 1)
        for key, size, now in zip(keys, sizes, times, strict=True):
            observe(key, size, now)

    def _check_against_trace(self, keys: Sequence[Key], future: Sequence[Key]) -> None:
        elapsed = self._now - len(keys)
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
