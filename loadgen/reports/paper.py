"""The paper's experiments: Table 1, Figure 1, and its bounds on the lower-bound instance."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, product, repeat
from statistics import fmean
from typing import Any

from loadgen.reports.charts import Chart, Series
from loadgen.reports.tables import Table, deviation
from loadgen.simulation.result import Result
from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Progress, Run, sweep
from loadgen.traces.lower_bound import lower_bound
from loadgen.traces.trace import Trace
from oracle_service.predictors.registry import PredictorSpec, parse_predictor
from policies.capacity import Capacity
from policies.colours import BOUND
from policies.errors import InputError
from policies.registry import parse_policy
from policies.version import __version__

K = 500
REQUESTS = 25_000
SIGMAS = {f"σ = {sigma}": f"noisy:sigma={sigma}" for sigma in (0, 2, 4, 6)}
COLUMNS = {"mean": "mean-offline", **SIGMAS}
FIGURE_BUDGETS = (1, 2, 4, 8, 16, 32)
BOUND_K, BOUND_PHASES = 256, 100
BOUND_BUDGETS = (1, 2, 4, 8, 16, 32, 64, 128, 256)

# Each row of Table 1: our policy, its budget, and the published ratios in the order of COLUMNS.
ROWS: dict[str, tuple[str, int, tuple[float, ...]]] = {
    "RandomMarker": ("random-marker", 0, (3.14, 3.14, 3.14, 3.14, 3.14)),
    "LRU": ("lru", 0, (2.86, 2.86, 2.86, 2.86, 2.86)),
    "BlindOracle": ("blind-oracle", 0, (1.92, 1.00, 1.02, 3.92, 4.15)),
    "LVMarker": ("lv-marker", 0, (2.49, 1.77, 1.81, 2.94, 3.11)),
    "RohatgiMarker": ("rohatgi-marker", 0, (2.54, 1.77, 1.83, 3.15, 3.29)),
    "RobustOracle": ("robust-oracle", 0, (4.29, 1.80, 1.83, 4.48, 4.51)),
    "AdaptiveQuery-2": ("adaptive-query", 2, (2.91, 2.46, 2.46, 2.52, 2.65)),
    "AdaptiveQuery-4": ("adaptive-query", 4, (2.71, 2.07, 2.07, 2.20, 2.49)),
    "AdaptiveQuery-8": ("adaptive-query", 8, (2.59, 1.86, 1.86, 2.07, 2.54)),
}

# What a reader of Table 1 who has not read the paper needs to know.
KEY = (
    "a cell has two figures: ours, then the one that the paper published",
    "each is evictions over those of Belady's optimum, so 1.00 is the best possible",
    "a column is a predictor, and the paper's are all clairvoyant: they read the trace ahead",
    "σ: the spread of the lognormal noise that is added to the true time of a key's next request",
    "at σ = 0 the predictions are in the right order, and at σ = 6 they are very noisy",
    "mean: a key is expected back after its mean gap between requests",
    "the number after AdaptiveQuery is its budget b, the most keys that a miss may ask about",
)

EXAMPLES = {("lru", 0), ("random-marker", 0), ("blind-oracle", 0), ("lv-marker", 0)}
EXAMPLES |= {("adaptive-query", 2), ("adaptive-query", 8)}

Experiment = tuple[str, int, str]
"""A policy, a budget and a predictor."""


@dataclass(frozen=True)
class Reproduction:
    traces: list[Trace]
    trivial: list[str]
    k: int
    runs: int
    own_predictors: list[PredictorSpec]
    """The user's. Each has a column and a line beside the paper's."""
    results: dict[Experiment, list[Result]]
    examples: tuple[list[Run], list[Result]]
    """A few of the runs on the first trace, for a report's charts."""

    def mean(self, experiment: Experiment, figure: str = "competitive_ratio") -> float:
        return fmean(getattr(result, figure) for result in self.results[experiment])

    def line(self, name: str, predictor: str) -> Series:
        """AdaptiveQuery's ratio against its budget, with the spread of the seeds' means."""
        points, deviations = [], []
        for budget in FIGURE_BUDGETS:
            by_seed = defaultdict(list)
            for result in self.results[experiment := ("adaptive-query", budget, predictor)]:
                by_seed[result.seed].append(result.competitive_ratio or 0.0)
            points.append((float(budget), self.mean(experiment)))
            deviations.append(deviation(list(map(fmean, by_seed.values()))))
        return Series(name, points, policy="adaptive-query", deviations=deviations)

    @property
    def own_columns(self) -> dict[str, str]:
        """The user's predictors by their headings, which none of the paper's columns has."""
        return {
            f"{each.text} ({'clairvoyant' if each.factory.clairvoyant else 'yours'})": each.text
            for each in self.own_predictors
        }

    def cells(self) -> list[dict[str, Any]]:
        return [
            {
                "algorithm": name,
                "column": column,
                "predictor": predictor,
                "ratio": self.mean((policy, budget, predictor)),
                "published": figure,
                "queries": self.mean((policy, budget, predictor), "queries"),
                "oracle_calls": self.mean((policy, budget, predictor), "oracle_calls"),
                "clairvoyant": self.results[policy, budget, predictor][0].clairvoyant,
            }
            for name, (policy, budget, published) in ROWS.items()
            for (column, predictor), figure in zip(
                (COLUMNS | self.own_columns).items(), chain(published, repeat(None)), strict=False
            )
        ]

    def table(self) -> Table:
        rows: dict[str, list[str]] = {name: [name] for name in ROWS}
        for cell in self.cells():
            published = f" / {cell['published']:.2f}" if cell["published"] else ""
            rows[cell["algorithm"]].append(f"{cell['ratio']:.2f}{published}")
        names = [trace.name for trace in self.traces]
        best = ("adaptive-query", 8, SIGMAS["σ = 0"])
        seeds = "one seed" if self.runs == 1 else f"mean of {self.runs} seeds"
        notes = [
            *KEY,
            f"ours: a cache of k = {self.k} keys; {seeds} on {', '.join(names)}",
            f"published: k = {K}, on seven months of Citi Bike's 2018 trips",
            f"AdaptiveQuery-8 at σ = 0 asked about {self.mean(best, 'queries'):,.0f} keys in "
            f"{self.mean(best, 'oracle_calls'):,.0f} calls; the paper reports 2,839 queries",
        ]
        if self.trivial:
            notes.append(f"left out as trivial, with at most k keys: {', '.join(self.trivial)}")
        title = "Table 1: competitive ratio, ours / published"
        header = ["algorithm", *COLUMNS, *self.own_columns]
        return Table(title, header, list(rows.values()), notes=notes)

    def figure(self) -> Chart:
        series = [self.line(*each) for each in (SIGMAS | self.own_columns).items()]
        lru = self.mean(("lru", 0, COLUMNS["mean"]))
        series.append(Series("LRU", [(FIGURE_BUDGETS[0], lru), (FIGURE_BUDGETS[-1], lru)], True))
        on = (
            self.traces[0].name.rpartition("/")[2]
            if len(self.traces) == 1
            else f"{len(self.traces)} traces"
        )
        others = ", and with yours" * bool(self.own_predictors)
        title = f"Figure 1: AdaptiveQuery with clairvoyant, noisy predictions{others} ({on})"
        labels, ticks = ("budget b", "competitive ratio"), list[float](FIGURE_BUDGETS)
        return Chart(title, *labels, series, log_x=True, x_ticks=ticks, seeds=self.runs)

    def bounds(self) -> Chart:
        k, optimal = BOUND_K, BOUND_PHASES - 1
        ours = [
            (self.mean(run), self.mean(run, "queries") / optimal) for run in _bound_experiments()
        ]
        upper = [((ratio := 2 * (math.log(k, b + 1) + 3)), b * ratio) for b in BOUND_BUDGETS]
        lower = [
            (c + 4.0, c * k ** (1 / c) / (12 * math.log(k + 1)))
            for c in range(1, int(math.log(k)) + 1)
        ]
        series = [
            Series(f"AdaptiveQuery, b = 1 to {BOUND_BUDGETS[-1]}", ours, policy="adaptive-query"),
            Series("upper bound: what it guarantees", upper, True, policy=BOUND),
            Series("lower bound: what any algorithm needs", lower, True, policy=BOUND),
        ]
        title = f"The lower-bound instance, k = {k}, with perfect (clairvoyant) predictions"
        return Chart(
            title, "competitive ratio", "queries for each eviction of Belady's", series, log_y=True
        )

    def as_dict(self) -> dict[str, Any]:
        return {
            "version": __version__,
            "traces": [trace.name for trace in self.traces],
            "trace_checksums": {trace.name: trace.checksum for trace in self.traces},
            "trivial": self.trivial,
            "capacity": self.k,
            "runs": self.runs,
            "clairvoyant": all(each.factory.clairvoyant for each in self.own_predictors),
            "table": self.cells(),
            "figure": {series.name: series.points for series in self.figure().series},
            "figure_deviations": {s.name: s.deviations for s in self.figure().series},
            "lower_bound": {series.name: series.points for series in self.bounds().series},
        }


def _bound_experiments() -> list[Experiment]:
    return [("adaptive-query:fallback=false", budget, "perfect") for budget in BOUND_BUDGETS]


def reproduce(
    traces: Sequence[Trace],
    k: int,
    seeds: range,
    jobs: int | None,
    progress: Progress | None,
    own_predictors: Sequence[PredictorSpec] = (),
    describes_requests: bool = False,
) -> Reproduction:
    usable = [trace for trace in traces if len(trace.names) > k]
    trivial = [trace.name for trace in traces if len(trace.names) <= k]
    if not usable:
        raise InputError(
            f"nothing to compare: {', '.join(trivial)} has at most {k} distinct keys, so nothing "
            "is evicted; give a smaller --capacity"
        )
    own = {each.text: each for each in own_predictors}
    table = [(policy, b, p) for policy, b, _ in ROWS.values() for p in (*COLUMNS.values(), *own)]
    figure = [("adaptive-query", b, p) for b in FIGURE_BUDGETS for p in (*SIGMAS.values(), *own)]
    instance = lower_bound(k=BOUND_K, phases=BOUND_PHASES, repeats=False)
    cases = [
        *product(dict.fromkeys(table + figure), usable, [k], seeds),
        *product(_bound_experiments(), [instance], [BOUND_K], seeds),
    ]
    runs = []
    for (policy, b, text), trace, size, seed in cases:
        predictor = own.get(text) or parse_predictor(text)
        chosen = (parse_policy(policy), Capacity(size), seed, predictor, b, describes_requests)
        runs.append(Run(trace, Setup.of(*chosen)))
    results, examples = defaultdict(list), {}
    for (experiment, *_), run, result in zip(cases, runs, sweep(runs, jobs, progress), strict=True):
        results[experiment].append(result)
        if (
            experiment[:2] in EXAMPLES
            and experiment[2] == SIGMAS["σ = 2"]
            and run.trace is usable[0]
        ):
            examples[run] = result
    shown = (list(examples), list(examples.values()))
    return Reproduction(usable, trivial, k, len(seeds), list(own.values()), results, shown)
