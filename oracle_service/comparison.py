"""The cache, the optimum and the shadows, counted over the same requests from the same start.

A comparison begins with the proxy's first request. When that start no longer holds for all of
them, as after a restart, the proxy begins another, and says what its cache holds: the optimum and
the shadows then begin with those entries. The cache's own counts come with each batch, so once the
backlog is scored, every figure here is of the same moment.
"""

import time
from array import array

from oracle_service import wire
from oracle_service.scoreboard import Scoreboard
from oracle_service.telemetry import Curve
from policies.capacity import Capacity

MAX_BACKLOG = 262_144
"""Accesses that may wait for the scoreboard. Predictions never wait for it."""
BUSY_WINDOW, BUSY_SHARE = 1.0, 0.04
"""If scoring takes this share of a core while the proxy has several clients, the shadows sample."""


class Comparison:
    def __init__(
        self, capacity: Capacity, seed: int, began_at: int, start: wire.Start, before: wire.Counts
    ) -> None:
        """`began_at` and `before` are the proxy's accesses and counts at the start."""
        self._unscored_keys, self._unscored_sizes = map(wire.unpack, (start.keys, start.sizes))
        if not len(self._unscored_keys) == len(self._unscored_sizes) <= wire.MAX_RESIDENTS:
            raise ValueError("a start needs one size for each key, and must keep to the limits")
        self.scoreboard = Scoreboard(capacity, seed, sampling=start.sampling)
        self.began_at, self.cause = began_at, start.cause
        self.entries_at_start = len(self._unscored_keys) * start.sampling
        self.accesses = self.lost = 0
        """Since the start, and those of them that the scoreboard never got."""
        self._residents_unscored = len(self._unscored_keys)
        self._before = self._latest = before
        self._curve = Curve()
        self._window_began, self._scoring_time, self._crowded = time.monotonic(), 0.0, False

    @property
    def counts(self) -> wire.Counts:
        """The cache's, since the start."""
        return self._latest.since(self._before)

    @property
    def curve(self) -> list[tuple[int, int]]:
        """The cache's misses against the accesses."""
        return self._curve.up_to(self.accesses, self.counts.misses)

    @property
    def backlog(self) -> int:
        return len(self._unscored_keys)

    def note(self, keys: "array[int]", sizes: "array[int]", batch: wire.Batch) -> None:
        if len(self._unscored_keys) < MAX_BACKLOG:
            self._unscored_keys += keys
            self._unscored_sizes += sizes
            self.accesses += len(keys)
        else:
            self.note_gap(len(keys))
        self._crowded |= batch.crowded
        if batch.counts is not None:
            self._latest = batch.counts
            self._curve.add(self.accesses, batch.counts.misses - self._before.misses)

    def note_gap(self, accesses: int) -> None:
        self.accesses += accesses
        self.lost += accesses
        self.scoreboard.note_gap(accesses)

    def score(self, count: int) -> None:
        """Pass up to `count` accesses of the backlog to the scoreboard."""
        began = time.process_time()
        keys, sizes = self._unscored_keys[:count], self._unscored_sizes[:count]
        del self._unscored_keys[:count], self._unscored_sizes[:count]
        if residents := min(len(keys), self._residents_unscored):
            self._residents_unscored -= residents
            self.scoreboard.warm(keys[:residents], sizes[:residents])
        if len(keys) > residents:
            self.scoreboard.record(keys[residents:], sizes[residents:])
            self._scoring_time += time.process_time() - began
        if (elapsed := time.monotonic() - self._window_began) >= BUSY_WINDOW:
            if self._crowded and self._scoring_time > BUSY_SHARE * elapsed:
                self.scoreboard.sample_more_thinly()
            self._window_began, self._scoring_time, self._crowded = time.monotonic(), 0.0, False
