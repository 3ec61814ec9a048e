"""The charts of a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from loadgen.reports.charts import Chart, Series
from loadgen.reports.tables import deviation, over_seeds, shown_capacity
from loadgen.simulation.result import Result
from loadgen.simulation.sweep import Progress, Run, sweep
from loadgen.simulation.yardstick import Timeline
from policies.capacity import Capacity
from policies.colours import colour_of, told_apart

AROUND = (0.25, 0.5, 2.0)
"""A curve needs more than one capacity, so a single one is joined by these multiples of it."""
BOUND = "lower bound"


class _Point(NamedTuple):
    x: float
    values: Sequence[float]
    """One for each seed."""
    label: str = ""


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
            more = [
                Run(trace, replace(run.setup, capacity=capacity), False, run.conditions)
                for capacity in around
                for run, _ in own
                if run.setup.capacity == first.capacity
            ]
            curves += sweep(more, jobs, progress)
        seeds = len({result.seed for result in shown})
        own_charts = (_by_capacity(curves), _over_time(shown), _by_queries(shown))
        charts += [replace(chart, seeds=seeds) for chart in own_charts]
    return [chart for chart in charts if not chart.shows_nothing]


def _name(result: Result, with_budget: bool = True) -> str:
    budget = f"b = {result.budget}" if with_budget and result.budget is not None else ""
    name = ", ".join(filter(None, (result.policy, result.predictor, budget)))
    return name + " (clairvoyant)" * result.clairvoyant


def _title(what: str, result: Result, at_capacity: bool = True) -> str:
    capacity = f" at capacity {shown_capacity(result)}" * at_capacity
    history = f", after {result.history.rpartition('/')[2]}" if result.history else ""
    return f"{what}: {result.trace.rpartition('/')[2]}{capacity}{history}"


def _series(lines: dict[str, list[_Point]], results: Sequence[Result]) -> list[Series]:
    """A line looks the same in each chart. One through several budgets looks like the first."""
    runs = {_name(result): result for result in results}
    colours = told_apart([colour_of(result.policy) for result in runs.values()])
    places: dict[str, int] = {}
    for place, (name, result) in enumerate(runs.items()):
        places[name] = place
        places.setdefault(_name(result, with_budget=False), place)
    yardstick = "belady" if results[0].optimal_exact else BOUND
    return [
        Series(
            name,
            [(point.x, fmean(point.values)) for point in sorted(points)],
            reference=name.startswith(yardstick),
            style=places.get(name),
            own_colour=colours[places[name]] if name in places else None,
            deviations=[deviation(point.values) for point in sorted(points)],
            labels=[point.label for point in sorted(points)] * (len(points) > 1),
        )
        for name, points in lines.items()
    ]


def _by_capacity(results: Sequence[Result]) -> Chart:
    capacities = {r.capacity: Capacity.parse(str(r.capacity)) for r in results}
    in_bytes = capacities[results[0].capacity].in_bytes
    places = {name: float(each.amount) for name, each in capacities.items()}
    lines = defaultdict(list)
    for group in over_seeds(results):
        ratios = [100 * result.miss_ratio for result in group]
        lines[_name(group[0])].append(_Point(places[group[0].capacity], ratios))
    if not results[0].optimal_exact:
        bounds = {places[r.capacity]: 100 * r.lower_bound_misses / r.requests for r in results}
        lines[BOUND] = [_Point(x, [bound]) for x, bound in bounds.items()]
    return Chart(
        _title("Miss ratio against capacity", results[0], False),
        "capacity" if in_bytes else "capacity, objects",
        "miss ratio, %",
        _series(lines, results),
        log_x=True,
        x_ticks=list(places.values()),
        x_labels=[each.readable for each in capacities.values()],
    )


def _over_time(results: Sequence[Result]) -> Chart:
    lines = {_name(g[0]): _timeline([r.timeline for r in g]) for g in over_seeds(results)}
    if not results[0].optimal_exact:
        lines[BOUND] = _timeline([results[0].bound_timeline])
    title = _title("Misses over time", results[0])
    return Chart(title, "requests", "misses so far", _series(lines, results))


def _timeline(of_each_seed: Sequence[Timeline]) -> list[_Point]:
    moments = zip(*of_each_seed, strict=True)
    return [_Point(0, [0]), *(_Point(at[0][0], [misses for _, misses in at]) for at in moments)]


def _by_queries(results: Sequence[Result]) -> Chart:
    lines = defaultdict(list)
    for group in over_seeds(results):
        queries, misses = fmean(r.queries for r in group), [r.misses for r in group]
        budget = "" if group[0].budget is None else str(group[0].budget)
        lines[_name(group[0], False)].append(_Point(queries, misses, budget))
    has_budgets = any(len(points) > 1 for points in lines.values())
    if not results[0].optimal_exact:
        ends = {0, max(r.queries for r in results)}
        lines[BOUND] = [_Point(queries, [results[0].lower_bound_misses]) for queries in ends]
    x_label = "queries" + " (a point's number is its budget)" * has_budgets
    title = _title("Misses against queries", results[0])
    return Chart(title, x_label, "misses", _series(lines, results))
