"""The proxy's counts, as plain integers. `metrics.py` says what each means."""

from collections import Counter

from oracle_service.telemetry import Histogram
from proxy.http.exchange import ERROR_KINDS
from proxy.rules.reasons import Reason

RESULTS = ("hit", "miss", "revalidated", "stale", "bypass", "error")


class Counters:
    def __init__(self) -> None:
        self.latency = {result: Histogram() for result in RESULTS}
        self.bypasses = dict.fromkeys(map(str, Reason), 0)
        self.origin_errors = dict.fromkeys(ERROR_KINDS, 0)
        self.refusals = Counter(dict.fromkeys(("400", "408", "414", "431", "503"), 0))
        self.origin_requests = 0
        self.collapsed = 0

    @property
    def requests(self) -> dict[str, int]:
        return {result: sum(histogram.counts) for result, histogram in self.latency.items()}
