"""The figures of one run, as `simulate` and `demo` report them."""

from dataclasses import asdict, dataclass, field
from typing import Any

from loadgen.analysis import Analysis
from loadgen.simulator import Setup, Simulation, Tally
from loadgen.traces.trace import Trace
from policies.capacity import Capacity
from policies.registry import DEFAULT_SEED, parse_policy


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
    """Evictions over Belady's evictions; None if it has none."""
    analysis: Analysis | None = None
    """Only if it was asked for."""
    timeline: tuple[tuple[int, int], ...] = field(default=(), repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """Flat, with the figures of the analysis beside the others."""
        record = asdict(self)
        del record["timeline"]
        analysis: dict[str, Any] = record.pop("analysis") or {}
        return record | analysis


def optimum(trace: Trace, capacity: Capacity) -> Tally:
    return Simulation(trace, Setup(parse_policy("belady"), capacity, DEFAULT_SEED)).run()


def result_of(trace: Trace, setup: Setup, tally: Tally, optimal: Tally) -> Result:
    policy, predictor, sizes = setup.policy.factory, setup.predictor, trace.sizes
    total_bytes = 0 if sizes is None else int(sizes[trace.codes].sum())
    equal_sizes = sizes is None or sizes.min() == sizes.max()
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
        optimal_misses=optimal.misses,
        optimal_exact=bool(equal_sizes or not setup.capacity.in_bytes),
        competitive_ratio=tally.evictions / optimal.evictions if optimal.evictions else None,
    )
