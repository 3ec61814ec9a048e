"""How good a predictor's answers turn out to be.

An eviction rests on order: of two keys, which returns later? So two keys of each query are kept as
a pair, and the pair is right if the one predicted to return first does. Chance is right half the
time. A pair is judged as soon as either key returns, and dropped if neither does for long.
"""

from collections import OrderedDict
from collections.abc import Sequence

from policies.keys import Key

MAX_OPEN_PAIRS = 4096


class Quality:
    def __init__(self) -> None:
        self.pairs = {"right": 0, "wrong": 0}
        self.watched: OrderedDict[Key, tuple[Key, bool]] = OrderedDict()
        """For each key of an open pair: the other, and whether this one was predicted first."""
        self._turn = 0

    def answered(self, keys: Sequence[Key], waits: Sequence[float]) -> None:
        if len(keys) < 2:
            return
        # Places go in rotation, since a policy's order of asking says something about the keys.
        self._turn += 1
        laps, one = divmod(self._turn, len(keys))
        other = (one + 1 + laps % (len(keys) - 1)) % len(keys)
        if not waits[one] < waits[other]:
            one, other = other, one
        sooner, later = keys[one], keys[other]
        if (
            waits[one] < waits[other]
            and sooner != later
            and self.watched.keys().isdisjoint((sooner, later))
        ):
            self.watched[sooner], self.watched[later] = (later, True), (sooner, False)
            if len(self.watched) > 2 * MAX_OPEN_PAIRS:
                self._close(next(iter(self.watched)))

    def requested(self, keys: Sequence[Key]) -> None:
        for key in filter(self.watched.__contains__, keys):
            self.pairs["right" if self._close(key) else "wrong"] += 1

    def _close(self, key: Key) -> bool:
        other, predicted_first = self.watched.pop(key)
        del self.watched[other]
        return predicted_first
