"""The most recent training samples. None waits for its label.

A sample is a key's features at some time. What it teaches grows as time passes: that the key has
not returned so far or, once it has, when it did. So keys that never return teach too.
"""

import numpy as np
from numpy.typing import NDArray

from oracle_service.predictors.learned.history import FEATURES
from policies.keys import Key

KEPT = 131_072
RECENT = 32_768
"""Near horizons are learned from this many of the latest samples, and most from the newest."""


class Samples:
    def __init__(self) -> None:
        self.count = 0
        self.waiting: dict[Key, list[int]] = {}
        """The slots of each key's samples, oldest first, until it returns."""
        self._features = np.zeros((KEPT, FEATURES), np.float32)
        self._taken = np.zeros(KEPT)
        self._returned = np.zeros(KEPT)
        self._keys: list[Key] = [0] * KEPT

    def add(self, key: Key, features: NDArray[np.float32], now: int) -> None:
        slot, waiting = self.count % KEPT, self.waiting
        if (slots := waiting.get(self._keys[slot])) and slots[0] == slot:
            del slots[0]
            if not slots:
                del waiting[self._keys[slot]]
        self._keys[slot], self._features[slot] = key, features
        self._taken[slot], self._returned[slot] = now, np.inf
        waiting.setdefault(key, []).append(slot)
        self.count += 1

    def returned(self, key: Key, now: int) -> None:
        for slot in self.waiting.pop(key):
            self._returned[slot] = now

    def draw(
        self, size: int, now: int, rng: np.random.Generator, far: bool
    ) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.bool_]]:
        """Features, the requests for which each was watched, and whether a return ended that.

        With `far`, all are drawn alike, since only old samples can tell of far horizons.
        """
        power, among = (1, KEPT) if far else (2, RECENT)
        back = (rng.random(size) ** power * min(self.count, among)).astype(np.intp)
        slots = (self.count - 1 - back) % KEPT
        returned = self._returned[slots]
        watched = np.minimum(returned, now) - self._taken[slots] + 1
        return self._features.take(slots, 0), watched.astype(np.float32), returned <= now
