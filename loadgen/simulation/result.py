"""The figures of one run, as `simulate` and `demo` report them."""

from dataclasses import asdict, dataclass, field
from typing import Any

from loadgen.simulation.analysis import Analysis
from loadgen.simulation.conditions import Conditions, Ttl
from loadgen.simulation.simulator import Setup, Tally
from loadgen.simulation.yardstick import Timeline, Yardstick
from loadgen.traces.trace import Trace
from policies.version import __version__

_NEWER_FIELDS = (
    "lower_bound_misses",
    "declined",
    "version",
    "trace_checksum",
    "expired",
    "ttl",
    "warm_up",
    "history",
    "history_checksum",
)


@dataclass(frozen=True, kw_only=True)
class Result:
    trace: str
    policy: str
    predictor: str | None
    """None if the policy asks nothing."""
    clairvoyant: bool
    """The policy or the predictor read the trace ahead."""
    capacity: int | str
    """A count of objects, or a size such as "256MiB"."""
    budget: int | None
    """None if the policy asks nothing, or is unbudgeted."""
    seed: int
    requests: int
    misses: int
    """Cold misses included."""
    miss_ratio: float
    byte_miss_ratio: float | None
    """None if the trace has no sizes."""
    evictions: int
    queries: int
    """Keys asked about. A policy that needs every key's prediction is charged one a request."""
    keys_asked: int
    """Keys sent to the predictor, whatever the policy."""
    oracle_calls: int
    optimal_misses: int
    optimal_exact: bool
    """False with expiry or unequal sizes, where Belady's rule is only a baseline."""
    competitive_ratio: float | None
    """Evictions over Belady's, or with unequal sizes misses over the lower bound. None if Belady
    evicts nothing."""
    analysis: Analysis | None = None
    """Only if it was asked for."""
    lower_bound_misses: int = 0
    """What no policy can beat. Without a warm-up, it is `optimal_misses` where that is exact."""
    declined: int = 0
    """Misses that the policy chose not to store."""
    version: str = __version__
    """Of parsicache."""
    trace_checksum: str = ""
    expired: int = 0
    """Those of the misses that found their entry expired."""
    ttl: Ttl | None = None
    warm_up: int = 0
    """Requests that were run, and are left out of every count."""
    history: str | None = None
    history_checksum: str | None = None
    remark: str = field(default="", repr=False, compare=False)
    """On the trace's recorded lifetimes."""
    timeline: Timeline = field(default=(), repr=False, compare=False)
    bound_timeline: Timeline = field(default=(), repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """Flat, with the figures of the analysis beside the others."""
        record = asdict(self)
        del record["timeline"], record["bound_timeline"], record["remark"]
        analysis: dict[str, Any] = record.pop("analysis") or {}
        # Last, so that the columns of a CSV keep the places that earlier releases gave them.
        newer = {name: record.pop(name) for name in _NEWER_FIELDS}
        return record | analysis | newer


def result_of(
    trace: Trace, setup: Setup, conditions: Conditions, tally: Tally, best: Yardstick
) -> Result:
    policy, predictor, sizes = setup.policy.factory, setup.predictor, trace.sizes
    total_bytes = 0 if sizes is None else int(sizes[trace.codes[conditions.warm_up :]].sum())
    belady, requests, history = best.belady, len(trace) - conditions.warm_up, conditions.history
    return Result(
        trace=trace.name,
        policy=setup.policy.text,
        predictor=predictor.text if predictor else None,
        clairvoyant=policy.offline or (predictor is not None and predictor.factory.clairvoyant),
        capacity=setup.capacity.as_json(),
        budget=setup.budget,
        seed=setup.seed,
        requests=requests,
        misses=tally.misses,
        miss_ratio=tally.misses / requests,
        byte_miss_ratio=tally.missed_bytes / total_bytes if total_bytes else None,
        evictions=tally.evictions,
        queries=requests if policy.charged_per_request else tally.keys_asked,
        keys_asked=tally.keys_asked,
        oracle_calls=tally.oracle_calls,
        analysis=tally.analysis,
        timeline=tuple(tally.timeline),
        optimal_misses=belady.misses,
        optimal_exact=best.belady_is_optimal,
        competitive_ratio=_competitive_ratio(tally, best, conditions),
        lower_bound_misses=best.lower_bound[-1][1],
        bound_timeline=best.lower_bound,
        declined=tally.declined,
        trace_checksum=trace.checksum,
        expired=tally.expired,
        ttl=conditions.ttl,
        warm_up=conditions.warm_up,
        history=history.name if history else None,
        history_checksum=history.checksum if history else None,
        remark=conditions.remark_on(trace),
    )


def _competitive_ratio(tally: Tally, best: Yardstick, conditions: Conditions) -> float | None:
    if not (best.belady.evictions or conditions.ttl is not None):
        return None
    if best.belady_is_optimal:
        # Belady stores every miss. A policy of libCacheSim's that does not may miss less than it.
        in_model = tally.misses >= best.lower_bound[-1][1]
        return tally.evictions / best.belady.evictions if in_model else None
    # A policy that declines newcomers, or evicts large objects, evicts less without missing less.
    return tally.misses / bound if (bound := best.lower_bound[-1][1]) else None
