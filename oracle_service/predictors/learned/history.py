"""What is remembered of each key, resident or not, and the features made from it."""

import math
import struct
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from policies.keys import Key

# Each feature is log(raw) * scale + shift, which brings it to about [-2, 2]. Saved models depend
# on this table.
_TIME, _FLAG, _CONTEXT = (0.4, -2.0), (1.0, 0.0), (0.3, -1.0)
_SCALING = {
    "constant": (0.0, 1.0),
    "age": _TIME,
    **dict.fromkeys(("seen once", "seen at most twice", "seen at most thrice"), _FLAG),
    "count": (0.7, 0.0),
    **dict.fromkeys(("last gap", "gap before", "gap before that"), _TIME),
    **dict.fromkeys(("count, half-life 2^7", "count, half-life 2^10"), (1.0, 0.0)),
    **dict.fromkeys(("count, half-life 2^13", "count, half-life 2^16"), (0.7, 0.0)),
    # In a loop or a scan, keys return in the order and at the gap of their neighbours.
    "gap of the request before": _CONTEXT,
    "distance from the last returning key, when both were last seen": _CONTEXT,
}
FEATURES = len(_SCALING)

_SCALE, _SHIFT = np.array(list(_SCALING.values()), np.float32).T.copy()
_NO_GAP = math.exp(5)  # Which scales to 0.
_FLAGS = [[math.e if count <= most else 1.0 for most in (1, 2, 3)] for count in range(5)]
_pack = struct.Struct(f"{FEATURES}f").pack

Record = tuple[float, ...]
"""The time of the last request, then the raw features from "count" on."""


class History:
    def __init__(self) -> None:
        self.records: OrderedDict[Key, Record] = OrderedDict()
        self._forgotten_until = 0.0
        self._previous_gap = self._previous_origin = 0.0

    def observe(self, key: Key, now: int, limit: int) -> None:
        """At most `limit` keys are remembered, the most recent."""
        records = self.records
        known = records.get(key)
        if not records:
            self._forgotten_until = now - 1
        records[key] = self.after_request(known, now)
        if known is None:
            self._previous_gap = 0
            for _ in range(min(2, len(records) - limit)):
                self._forgotten_until = records.popitem(False)[1][0]
        else:
            records.move_to_end(key)
            self._previous_gap, self._previous_origin = now - known[0], known[0]

    def after_request(self, known: Record | None, now: int) -> Record:
        """What a key's record becomes when it is requested at `now`."""
        neighbour = self._previous_gap + 1
        if known is None:
            return (now, 1, _NO_GAP, _NO_GAP, _NO_GAP, 1, 1, 1, 1, neighbour, 1)
        last, count, gap1, gap2, _, fast, brisk, slow, slowest, _, _ = known
        gap = now - last
        return (
            now,
            count + 1,
            gap,
            gap1,
            gap2,
            1 + fast * 0.5 ** (gap / 2**7),
            1 + brisk * 0.5 ** (gap / 2**10),
            1 + slow * 0.5 ** (gap / 2**13),
            1 + slowest * 0.5 ** (gap / 2**16),
            neighbour,
            abs(last - self._previous_origin) + 1,
        )

    def recall(self, keys: Sequence[Key]) -> list[Record]:
        """A key that is not remembered counts as seen once, just before all that are."""
        unknown = (self._forgotten_until, 1, _NO_GAP, _NO_GAP, _NO_GAP, 1, 1, 1, 1, 1, 1)
        get = self.records.get
        return [get(key, unknown) for key in keys]


def features(records: Sequence[Record], now: int) -> NDArray[np.float32]:
    rows = [_pack(1, now - r[0], *_FLAGS[int(r[1]) if r[1] < 4 else 4], *r[1:]) for r in records]
    matrix: NDArray[np.float32] = np.log(
        np.ndarray((len(rows), FEATURES), np.float32, b"".join(rows))
    )
    matrix *= _SCALE
    matrix += _SHIFT
    return matrix
