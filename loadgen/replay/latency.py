"""Latency percentiles in constant memory."""

import math
from collections import Counter

_STEP = math.log(1.01)


class Latencies:
    """Durations are kept to within 1%."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()
        self._longest = 0.0

    def add(self, seconds: float) -> None:
        self._counts[math.ceil(math.log(max(seconds, 1e-7)) / _STEP)] += 1
        self._longest = max(self._longest, seconds)

    def percentile(self, share: float) -> float:
        """By nearest rank."""
        rank = math.ceil(share * self._counts.total())
        for bucket in sorted(self._counts):
            rank -= self._counts[bucket]
            if rank <= 0:
                return min(math.exp(bucket * _STEP), self._longest)
        return 0.0

    def in_milliseconds(self) -> dict[str, float]:
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
        return {name: round(self.percentile(share) * 1000, 3) for name, share in shares.items()}
