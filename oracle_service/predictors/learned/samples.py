"""The most recent training samples. None waits for its label.

A sample is a key's features at some time. What it teaches grows as time passes: that the key has
not returned so far or, once it has, when it did. So keys that never return teach too.
"""

import math

import numpy as np
from numpy.typing import NDArray

from oracle_service.predictors.learned.history import COLUMNS, ROW_SIZE, TO_FEATURES
from policies.keys import Key

KEPT = 131_072
RECENT = 32_768
"""Near horizons are learned from this many of the latest samples, and most from the newest."""


class Samples:
    def __init__(self) -> None:
        self.count = 0
        self.waiting: dict[Key, list[int]] = {}
        """The slots of each key's samples, oldest first, until it returns."""
        self._rows = np.zeros((KEPT, COLUMNS))
        self._taken, self._returned = np.zeros(KEPT), np.zeros(KEPT)
        # Single elements are reached several times faster through these.
        self._row_bytes = self._rows.data.cast("B")
        self._taken_items, self._returned_items = (
            a.data.cast("B").cast("d") for a in (self._taken, self._returned)
        )
        self._keys: list[Key] = [0] * KEPT

    def add(self, key: Key, row: bytearray, now: int) -> None:
        """`row` is a packed record."""
        slot, waiting = self.count % KEPT, self.waiting
        if self._returned_items[slot] == math.inf:  # Its old sample is still waiting.
            slots = waiting[self._keys[slot]]
            del slots[0]
            if not slots:
                del waiting[self._keys[slot]]
        self._keys[slot], self._row_bytes[slot * ROW_SIZE : (slot + 1) * ROW_SIZE] = key, row
        self._taken_items[slot], self._returned_items[slot] = now, math.inf
        waiting.setdefault(key, []).append(slot)
        self.count += 1

    def returned(self, key: Key, now: int) -> None:
        for slot in self.waiting.pop(key):
            self._returned_items[slot] = now

    def draw(
        self, size: int, now: int, rng: np.random.Generator, far: bool
    ) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.bool_]]:
        """Features, the requests for which each was watched, and whether a return ended that.

        With `far`, all are drawn alike, since only old samples can tell of far horizons.
        """
        power, among = (1, KEPT) if far else (2, RECENT)
        back = (rng.random(size) ** power * min(self.count, among)).astype(np.intp)
        slots = (self.count - 1 - back) % KEPT
        returned, taken, raw = self._returned[slots], self._taken[slots], self._rows.take(slots, 0)
        raw[:, 1] = taken - raw[:, 1]
        watched = np.minimum(returned, now) - taken + 1
        return (
            np.log(raw).dot(TO_FEATURES).astype(np.float32),
            watched.astype(np.float32),
            returned <= now,
        )
