"""The figures of one run, as `simulate` and `demo` report them."""

from dataclasses import asdict, dataclass, field
from typing import Any

from loadgen.simulation.analysis import Analysis
from loadgen.simulation.simulator import Setup, Simulation, Tally
from loadgen.traces.trace import Trace
from policies.bound import lower_bounds
from policies.capacity import Capacity
from policies.registry import DEFAULT_SEED, parse_policy
from policies.version import __version__

Timeline = tuple[tuple[int, int], ...]
"""Requests so far, and misses so far."""

BOUND_EVERY = 5
"""The bound is computed at one in this many of a run's checkpoints."""
_NEWER_FIELDS = ("lower_bound_misses", "declined", "version", "trace_checksum")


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
    """False for unequal sizes in a capacity of bytes, where Belady's rule is only a baseline."""
    competitive_ratio: float | None
    """Evictions over Belady's, or with unequal sizes misses over the lower bound. None if Belady
    evicts nothing."""
    analysis: Analysis | None = None
    """Only if it was asked for."""
    lower_bound_misses: int = 0
    """What no policy can beat, with any sizes. It is `optimal_misses` where that is exact."""
    declined: int = 0
    """Misses that the policy chose not to store."""
    version: str = __version__
    """Of parsicache."""
    trace_checksum: str = ""
    timeline: Timeline = field(default=(), repr=False, compare=False)
    bound_timeline: Timeline = field(default=(), repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """Flat, with the figures of the analysis beside the others."""
        record = asdict(self)
        del record["timeline"], record["bound_timeline"]
        analysis: dict[str, Any] = record.pop("analysis") or {}
        # Last, so that the columns of a CSV keep the places that earlier releases gave them.
        newer = {name: record.pop(name) for name in _NEWER_FIELDS}
        return record | analysis | newer


@dataclass(frozen=True)
class Yardstick:
    """What the runs on one trace at one capacity are measured against."""

    belady: Tally
    belady_is_optimal: bool
    lower_bound: Timeline


def yardstick(trace: Trace, capacity: Capacity) -> Yardstick:
    simulation = Simulation(trace, Setup(parse_policy("belady"), capacity, DEFAULT_SEED))
    belady = simulation.run()
    if trace.sizes is None or not simulation.cache.sizes_differ:
        return Yardstick(belady, True, tuple(belady.timeline))
    times = sorted(time for time, _ in belady.timeline[::-BOUND_EVERY])
    bounds = lower_bounds(trace.keys, trace.sizes[trace.codes], capacity.amount, times)
    return Yardstick(belady, False, tuple(zip(times, bounds, strict=True)))


def result_of(trace: Trace, setup: Setup, tally: Tally, best: Yardstick) -> Result:
    policy, predictor, sizes = setup.policy.factory, setup.predictor, trace.sizes
    total_bytes = 0 if sizes is None else int(sizes[trace.codes].sum())
    belady = best.belady
    return Result(
        trace=trace.name,
        policy=setup.policy.text,
        predictor=predictor.text if predictor else None,
        clairvoyant=policy.offline or (predictor is not None and predictor.factory.clairvoyant),
        capacity=setup.capacity.as_json(),
        budget=setup.budget,
        seed=setup.seed,
        requests=len(trace),
        misses=tally.misses,
        miss_ratio=tally.misses / len(trace),
        byte_miss_ratio=tally.missed_bytes / total_bytes if total_bytes else None,
        evictions=tally.evictions,
        queries=len(trace) if policy.charged_per_request else tally.keys_asked,
        keys_asked=tally.keys_asked,
        oracle_calls=tally.oracle_calls,
        analysis=tally.analysis,
        timeline=tuple(tally.timeline),
        optimal_misses=belady.misses,
        optimal_exact=best.belady_is_optimal,
        competitive_ratio=_competitive_ratio(tally, best),
        lower_bound_misses=best.lower_bound[-1][1],
        bound_timeline=best.lower_bound,
        declined=tally.declined,
        trace_checksum=trace.checksum,
    )


def _competitive_ratio(tally: Tally, best: Yardstick) -> float | None:
    if not best.belady.evictions:
        return None
    if best.belady_is_optimal:
        # Belady stores every miss. A policy of libCacheSim's that does not may miss less than it.
        in_model = tally.misses >= best.belady.misses
        return tally.evictions / best.belady.evictions if in_model else None
    # A policy that declines newcomers, or evicts large objects, evicts less without missing less.
    return tally.misses / best.lower_bound[-1][1]
