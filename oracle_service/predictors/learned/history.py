"""What is remembered of each key, resident or not, and the features made from it."""

import math
import struct
from collections import OrderedDict
from collections.abc import Sequence
from itertools import repeat, starmap

import numpy as np
from numpy.typing import NDArray

from oracle_service.predictors.rate import ONE_REQUEST, Decay
from policies.keys import Key

# Each feature is log(raw) * scale + shift, which brings it to about [-2, 2]. Saved models depend
# on this table.
_TIME, _FLAG, _CONTEXT = (0.4, -2.0), (1.0, 0.0), (0.3, -1.0)
SCALING = {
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
FEATURES = len(SCALING)

COLUMNS = FEATURES + 3
LAST_REQUEST, COUNT, DISCOUNT, RATE_COUNTS = 1, 5, FEATURES, FEATURES + 1
"""Places in a record."""
COUNT_PRIOR = 0.25
"""Waits shrink with this power of a key's count, up to 8. Far horizons are learned last, and until
then frequency is the best guide to them."""

TO_FEATURES = np.zeros((COLUMNS, FEATURES))
"""The logarithms of the raw values, times this, are the features. The first raw value is e."""
TO_FEATURES[:FEATURES] = np.diag([scale for scale, _ in SCALING.values()])
TO_FEATURES[0] = [shift for _, shift in SCALING.values()]

_E = math.e
_NO_GAP = math.exp(5)  # Which scales to 0.
DISCOUNTS = [max(count, 1) ** -COUNT_PRIOR for count in range(9)]
_pack = struct.Struct(f"{COLUMNS}d").pack
ROW_SIZE = 8 * COLUMNS

Record = tuple[float, ...]
"""The raw features, with the time of the last request in place of the age; then the discount,
and the two counts of the key's rate."""


class History:
    def __init__(self) -> None:
        self.records: OrderedDict[Key, Record] = OrderedDict()
        self._unknown = _first_record(0, 1)
        """A key that is not remembered counts as seen once, just before all that are."""
        self._previous_gap = self._previous_origin = 0.0
        self.decay = Decay(1)

    def observe(self, key: Key, now: int, limit: int) -> None:
        """At most `limit` keys are remembered, the most recent."""
        records = self.records
        known = records.get(key)
        if known is not None:
            records[key] = self.after_request(known, now, now)
            records.move_to_end(key)
            self._previous_gap, self._previous_origin = now - known[1], known[1]
            return
        if not records:
            self._unknown = _first_record(now - 1, 1)
        records[key], self._previous_gap = _first_record(now, self._previous_gap + 1), 0
        if len(records) > limit:
            for _ in range(min(2, len(records) - limit)):
                self._unknown = _first_record(records.popitem(False)[1][1], 1)

    def after_request(self, known: Record | None, now: int, dated: int) -> Record:
        """What a key's record becomes when it is requested at `now`, but for its time."""
        if known is None:
            return _first_record(dated, self._previous_gap + 1)
        _, last, once, twice, _, count, gap1, gap2, _, fast, brisk, slow, slowest, *_ = known
        gap = now - last
        return (
            _E,
            dated,
            1.0,
            once,
            twice,
            count + 1,
            gap,
            gap1,
            gap2,
            1 + fast * 0.5 ** (gap / 2**7),
            1 + brisk * 0.5 ** (gap / 2**10),
            1 + slow * 0.5 ** (gap / 2**13),
            1 + slowest * 0.5 ** (gap / 2**16),
            self._previous_gap + 1,
            abs(last - self._previous_origin) + 1,
            DISCOUNTS[int(count) + 1 if count < 7 else 8],
            *self.decay.after_request((known[-2], known[-1]), gap),
        )

    def recall(self, keys: Sequence[Key]) -> list[Record]:
        return list(map(self.records.get, keys, repeat(self._unknown)))

    def last_request(self, key: Key) -> float:
        return self.records.get(key, self._unknown)[LAST_REQUEST]


def _first_record(time: float, neighbour: float) -> Record:
    return (
        _E,
        time,
        _E,
        _E,
        _E,
        1,
        _NO_GAP,
        _NO_GAP,
        _NO_GAP,
        1.0,
        1.0,
        1.0,
        1.0,
        neighbour,
        1.0,
        1.0,
        *ONE_REQUEST,
    )


def packed(records: Sequence[Record]) -> bytearray:
    return bytearray().join(starmap(_pack, records))


def raw_values(rows: bytearray, now: int | NDArray[np.float64]) -> NDArray[np.float64]:
    """As they are at `now`, which may differ from row to row. It reuses the memory of `rows`."""
    matrix: NDArray[np.float64] = np.ndarray((len(rows) // ROW_SIZE, COLUMNS), np.float64, rows)
    ages = matrix[:, 1]
    np.subtract(now, ages, ages)
    return matrix
