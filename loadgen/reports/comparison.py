"""What a report shows of a sweep: its charts, and advice for an access log."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from loadgen.reports.advice import advise, contenders
from loadgen.reports.charts import Chart, Series
from loadgen.reports.page import Block
from loadgen.reports.tables import over_seeds, result_tables
from loadgen.simulation.result import Result
from loadgen.simulation.sweep import Progress, Run, sweep
from policies.capacity import Capacity

AROUND = (0.25, 0.5, 2.0)
"""A curve needs more than one capacity, so a single one is joined by these multiples of it."""
BOUND = "lower bound"
LOG_CAVEAT = "This takes every GET in the log as cacheable and never expiring."


def compare(
    runs: Sequence[Run], results: Sequence[Result], jobs: int | None, progress: Progress | None
) -> tuple[list[Block], list[Block]]:
    """The advice, and the charts. This simulates whatever more they need."""
    advice: list[Block] = []
    charts: list[Block] = []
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
        if trace.has_real_targets:
            tried = sweep(
                [Run(trace, each) for each in contenders(first.capacity, first.seed)],
                jobs,
                progress,
            )
            (table,) = result_tables(tried)
            advice.append(advise(tried))
            charts.append(
                replace(
                    table,
                    title=f"The grounds for the advice on {table.title}",
                    notes=[*table.notes, LOG_CAVEAT],
                )
            )
        charts += [_by_capacity(curves), _over_time(shown), _by_queries(shown)]
    return advice, charts


def _name(result: Result, with_budget: bool = True) -> str:
    budget = f"b = {result.budget}" if with_budget and result.budget is not None else ""
    name = ", ".join(filter(None, (result.policy, result.predictor, budget)))
    return name + " (clairvoyant)" * result.clairvoyant


def _title(what: str, result: Result, at_capacity: bool = True) -> str:
    return f"{what}: {result.trace.rpartition('/')[2]}" + f" at {result.capacity}" * at_capacity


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
    places = {name: each.amount / (2**20 if in_bytes else 1) for name, each in capacities.items()}
    points = defaultdict(list)
    for group in over_seeds(results):
        points[_name(group[0])].append(
            (places[group[0].capacity], 100 * fmean(r.miss_ratio for r in group))
        )
    if not results[0].optimal_exact:
        bounds = {(places[r.capacity], 100 * r.lower_bound_misses / r.requests) for r in results}
        points[BOUND] = list(bounds)
    title, unit = (
        _title("Miss ratio against capacity", results[0], False),
        "MiB" if in_bytes else "objects",
    )
    ticks = [float(f"{place:.4g}") if in_bytes else place for place in places.values()]
    return Chart(
        title,
        f"capacity, {unit}",
        "miss ratio, %",
        _series(points, results),
        log_x=True,
        x_ticks=ticks,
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
