"""The charts of a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from loadgen.reports.charts import Chart, Series
from loadgen.reports.tables import over_seeds, shown_capacity
from loadgen.simulation.result import Result
from loadgen.simulation.sweep import Progress, Run, sweep
from policies.capacity import Capacity

AROUND = (0.25, 0.5, 2.0)
"""A curve needs more than one capacity, so a single one is joined by these multiples of it."""
BOUND = "lower bound"


def compare(
    runs: Sequence[Run], results: Sequence[Result], jobs: int | None, progress: Progress | None
) -> list[Chart]:
    """This simulates whatever more the charts need."""
    charts: list[Chart] = []
    for trace in dict.fromkeys(run.trace for run in runs):
        own = [
            (run, result) for run, result in zip(runs, results, strict=True) if run.trace is trace
        ]
        first = own[0][0].setup
        shown = [result for run, result in own if run.setup.capacity == first.capacity]
        curves = [
            result for run, result in own if run.setup.capacity.in_bytes == first.capacity.in_bytes
        ]
        if len(curves) == len(shown):
            around = {first.capacity.scaled(factor) for factor in AROUND} - {first.capacity}
            setups = [run.setup for run, _ in own if run.setup.seed == first.seed]
            more = [
                Run(trace, replace(s, capacity=c))
                for c in around
                for s in setups
                if s.capacity == first.capacity
            ]
            curves += sweep(more, jobs, progress)
        charts += [_by_capacity(curves), _over_time(shown), _by_queries(shown)]
    return [chart for chart in charts if not chart.shows_nothing]


def _name(result: Result, with_budget: bool = True) -> str:
    budget = f"b = {result.budget}" if with_budget and result.budget is not None else ""
    name = ", ".join(filter(None, (result.policy, result.predictor, budget)))
    return name + " (clairvoyant)" * result.clairvoyant


def _title(what: str, result: Result, at_capacity: bool = True) -> str:
    capacity = f" at capacity {shown_capacity(result)}" * at_capacity
    return f"{what}: {result.trace.rpartition('/')[2]}{capacity}"


def _series(
    points: dict[str, list[tuple[float, float]]], results: Sequence[Result]
) -> list[Series]:
    """A line through several budgets has the style of the first."""
    runs = {_name(result): _name(result, False) for result in results}
    styles = {
        name: place for place, names in reversed(list(enumerate(runs.items()))) for name in names
    }
    yardstick = "belady" if results[0].optimal_exact else BOUND
    return [
        Series(name, sorted(each), name.startswith(yardstick), styles.get(name))
        for name, each in points.items()
    ]


def _by_capacity(results: Sequence[Result]) -> Chart:
    capacities = {r.capacity: Capacity.parse(str(r.capacity)) for r in results}
    in_bytes = capacities[results[0].capacity].in_bytes
    places = {name: float(each.amount) for name, each in capacities.items()}
    points = defaultdict(list)
    for group in over_seeds(results):
        points[_name(group[0])].append(
            (places[group[0].capacity], 100 * fmean(r.miss_ratio for r in group))
        )
    if not results[0].optimal_exact:
        bounds = {(places[r.capacity], 100 * r.lower_bound_misses / r.requests) for r in results}
        points[BOUND] = list(bounds)
    return Chart(
        _title("Miss ratio against capacity", results[0], False),
        "capacity" if in_bytes else "capacity, objects",
        "miss ratio, %",
        _series(points, results),
        log_x=True,
        x_ticks=list(places.values()),
        x_labels=[each.readable for each in capacities.values()],
    )


def _over_time(results: Sequence[Result]) -> Chart:
    points = {
        _name(g[0]): [(float(a), float(b)) for a, b in ((0, 0), *g[0].timeline)]
        for g in over_seeds(results)
    }
    if not results[0].optimal_exact:
        points[BOUND] = [(float(a), float(b)) for a, b in ((0, 0), *results[0].bound_timeline)]
    return Chart(
        _title("Misses over time", results[0]),
        "requests",
        "misses so far",
        _series(points, results),
    )


def _by_queries(results: Sequence[Result]) -> Chart:
    points = defaultdict(list)
    for group in over_seeds(results):
        points[_name(group[0], False)].append(
            (fmean(r.queries for r in group), fmean(r.misses for r in group))
        )
    if not results[0].optimal_exact:
        ends = {0, max(r.queries for r in results)}
        points[BOUND] = [(queries, results[0].lower_bound_misses) for queries in ends]
    return Chart(
        _title("Misses against queries", results[0]), "queries", "misses", _series(points, results)
    )
