"""The oracle's state for one run of one proxy."""

import logging
import math
import time
from collections import deque
from collections.abc import Sequence

from oracle_service import wire
from oracle_service.predictors.predictor import Batching, Predictor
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
        self._unscored_keys: deque[Key] = deque()
        self._unscored_sizes: deque[int] = deque()

    def serve(self, batches: Sequence[wire.Batch]) -> list[wire.Reply]:
        """Raises ValueError at the first batch that is malformed, which changes nothing."""
        self._crowded |= any(batch.crowded for batch in batches)
        batching = self.predictor if isinstance(self.predictor, Batching) else None
        queries, waits = [], list[float]()
        try:
            for batch in batches:
                keys, sizes, query = self._take(batch)
                queries.append(query)
                waits += self._consult(keys, sizes, query, batch.newcomer_first, batching)
        finally:
            if batching is not None and any(queries):
                waits = batching.answer_noted()
        replies, start = [], 0
        for query in queries:
            own, start = waits[start : start + len(query)], start + len(query)
            replies.append(wire.Reply(own))
        # Only the last query has seen all of these accesses. A newcomer's own is yet to come.
        if replies:
            residents = slice(batches[-1].newcomer_first, None)
            self.quality.answered(queries[-1][residents], replies[-1].waits[residents])
        return replies

    def _take(self, batch: wire.Batch) -> tuple[list[Key], list[int], list[Key]]:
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
        return keys, sizes, query

    @property
    def backlog(self) -> int:
        return len(self._unscored_keys)

    def score(self, count: int) -> None:
        """Pass up to `count` accesses of the backlog to the scoreboard."""
        steps = range(min(count, self.backlog))
        began, keys = time.process_time(), [self._unscored_keys.popleft() for _ in steps]
        self.scoreboard.record(keys, [self._unscored_sizes.popleft() for _ in steps])
        self._scoring_time += time.process_time() - began
        if (elapsed := time.monotonic() - self._window_began) >= BUSY_WINDOW:
            if self._crowded and self._scoring_time > BUSY_SHARE * elapsed:
                self.scoreboard.sample_more_thinly()
            self._window_began, self._scoring_time, self._crowded = time.monotonic(), 0.0, False

    def _consult(
        self,
        keys: list[Key],
        sizes: list[int],
        query: list[Key],
        newcomer_first: bool,
        batching: Batching | None,
    ) -> list[float]:
        """With `batching`, the query is only noted."""
        predictor, observe = self.predictor, self.predictor.observe
        predict = predictor.predict_with_newcomer if newcomer_first else predictor.predict
        try:
            times = range(self._now - len(keys) + 1, self._now + 1)
            for key, size, now in zip(keys, sizes, times, strict=True):
                observe(key, size, now)
            if batching is not None and query:
                batching.note_query(query, newcomer_first)
                return []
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
