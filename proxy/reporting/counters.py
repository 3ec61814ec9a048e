"""The proxy's counts, as plain integers. `metrics.py` says what each means."""

from collections import Counter

from oracle_service.telemetry import Histogram
from proxy.rules.reasons import Reason

RESULTS = ("hit", "miss", "revalidated", "stale", "bypass", "error")
MISS_CAUSES = (
    *("first-sight", "evicted", "expired", "variant", "reload", "collapsed", "vanished"),
    *("rules", "error", "access-check", "out-of-touch", *map(str, Reason)),
)
"""Why a request was not answered from the cache. `docs/monitoring.md` explains each."""


class Counters:
    def __init__(self) -> None:
        self._latency = {result: Histogram() for result in RESULTS}
        self.bypasses = {str(reason): 0 for reason in Reason if reason is not Reason.DECLINED}
        self.refusals = Counter(dict.fromkeys(("400", "408", "414", "431", "503"), 0))
        self.miss_causes = dict.fromkeys(MISS_CAUSES, 0)
        self.collapsed = 0
        self.slices = {"hit": 0, "miss": 0}
        self.shed = {"evicted-body": 0, "connection": 0}
        self.fast_hits = self._fast_hits_observed = 0

    @property
    def requests(self) -> dict[str, int]:
        return {result: sum(histogram.counts) for result, histogram in self.latency.items()}

    @property
    def latency(self) -> dict[str, Histogram]:
        """A hit by the fast path waits for nothing. It is not timed, and counts as instant."""
        self._latency["hit"].observe(0.0, self.fast_hits - self._fast_hits_observed)
        self._fast_hits_observed = self.fast_hits
        return self._latency

    def not_stored(self, reason: Reason) -> None:
        """A declined response is a miss and no bypass. The capacity loop counts those."""
        if reason is not Reason.DECLINED:
            self.bypasses[reason] += 1

    def answered(self, result: str, seconds: float) -> None:
        self._latency[result].observe(seconds)
