"""Results as tables for people, and as CSV for programs."""

import csv
import io
import json
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from loadgen.simulation.conditions import RECORDED
from loadgen.simulation.result import Result
from policies.capacity import Capacity


@dataclass
class Table:
    """Plain text in every cell; whoever shows it escapes it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1
    """The first columns hold words, the rest numbers."""
    notes: list[str] = field(default_factory=list)

    def as_text(self) -> str:
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = [
            "  ".join(
                cell.ljust(width) if place < self.text_columns else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        ]
        notes = ["", *map(printable, self.notes)] if self.notes else []
        return "\n".join([printable(self.title), "", *lines, *notes])


def printable(text: str) -> str:
    """Control characters would be commands to a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def over_seeds(results: Iterable[Result]) -> list[list[Result]]:
    groups: dict[tuple[object, ...], list[Result]] = {}
    for r in results:
        groups.setdefault((r.trace, r.capacity, r.policy, r.predictor, r.budget), []).append(r)
    return list(groups.values())


def shown_capacity(result: Result) -> str:
    given = result.capacity
    return str(given) if isinstance(given, int) else Capacity.parse(given).readable


def predictor_label(result: Result) -> str:
    mark = "(clairvoyant)" if result.clairvoyant else ""
    return f"{result.predictor or ''} {mark}".strip() or "-"


def result_tables(results: Sequence[Result]) -> list[Table]:
    """One table for each trace and capacity."""
    cases: dict[tuple[str, int | str], list[list[Result]]] = {}
    for group in over_seeds(results):
        cases.setdefault((group[0].trace, group[0].capacity), []).append(group)
    return [_case_table(groups) for groups in cases.values()]


def _case_table(groups: list[list[Result]]) -> Table:
    first = groups[0][0]
    sized = first.byte_miss_ratio is not None
    header = ["policy", "predictor", "budget", "misses"]
    header += ["expired"] * (first.ttl is not None) + ["miss ratio"]
    header += ["byte miss ratio"] * sized
    header += ["misses/opt", "evictions/opt"] if first.optimal_exact else ["misses/bound"]
    header += ["queries", "calls"]
    title = f"{first.trace}: {first.requests:,} requests, capacity {shown_capacity(first)}; "
    if first.optimal_exact:
        title += f"Belady misses {first.optimal_misses:,}"
        notes = [
            "misses/opt: misses over those of Belady's optimum, as on the live page",
            "evictions/opt: the paper's competitive ratio, which leaves out the misses that fill "
            "the cache",
        ]
    else:
        cause = "sizes differ" if first.ttl is None else "entries expire"
        title += f"no policy can miss fewer than {first.lower_bound_misses:,}"
        notes = [
            "misses/bound: misses over that lower bound",
            f"{cause}, so Belady's rule is a baseline here, not the optimum",
        ]
    if first.competitive_ratio is None and not first.warm_up:
        notes = ["the whole trace fits in this capacity, so nothing is evicted"]
    notes += _conditions([first])
    if (runs := max(map(len, groups))) > 1:
        notes.append(f"mean ± standard deviation over {runs} seeds")
    if any(group[0].queries != group[0].keys_asked for group in groups):
        notes.append("a policy that needs every key's prediction is charged one query a request")
    return Table(title, header, [_row(group, sized) for group in groups], 2, notes)


def _conditions(results: Sequence[Result]) -> list[str]:
    """Notes on the history, the warm-up and the lifetimes, which all of `results` share."""
    first, notes = results[0], []
    if first.history is not None:
        notes.append(f"history: each predictor had seen {first.history}, unless it is clairvoyant")
    if first.warm_up:
        notes.append(f"a warm-up of {first.warm_up:,} requests is not counted")
        if any(result.optimal_exact for result in results):
            notes.append("Belady is the optimum of the whole trace, and may be beaten on this part")
    if first.ttl is not None:
        lasts = "as long as the trace says" if first.ttl == RECORDED else f"{first.ttl:,g} s"
        notes.append(f"an entry lasts {lasts}; misses include the requests that found it expired")
    return [*notes, *dict.fromkeys(f"{r.trace}: {r.remark}" for r in results if r.remark)]


def _who(result: Result) -> list[str]:
    unused = "unbudgeted" if result.predictor else "-"
    return [
        result.policy,
        predictor_label(result),
        unused if result.budget is None else str(result.budget),
    ]


def _row(group: list[Result], sized: bool) -> list[str]:
    first = group[0]
    return [
        *_who(first),
        spread([r.misses for r in group], ",.0f"),
        *[spread([r.expired for r in group], ",.0f")] * (first.ttl is not None),
        f"{statistics.fmean(r.miss_ratio for r in group):.2%}",
        *[f"{statistics.fmean(r.byte_miss_ratio or 0 for r in group):.2%}"] * sized,
        *_distances(group),
        f"{statistics.fmean(r.queries for r in group):,.0f}",
        f"{statistics.fmean(r.oracle_calls for r in group):,.0f}",
    ]


def _distances(group: list[Result]) -> list[str]:
    """From the best possible. Evictions tell nothing of that where a policy may decline."""
    distances = (_distance(result, group[0].optimal_exact) for result in group)
    misses = spread([each for each in distances if each is not None], ".3f")
    ratios = [r.competitive_ratio for r in group if r.competitive_ratio is not None]
    return [misses, spread(ratios, ".3f")] if group[0].optimal_exact else [misses]


def _distance(result: Result, to_optimum: bool) -> float | None:
    """Misses over the optimum's or the bound. After a warm-up, those may be 0."""
    least = result.optimal_misses if to_optimum else result.lower_bound_misses
    return result.misses / least if least else None


def mean_table(results: Sequence[Result], capacity: str) -> Table:
    """The mean over several traces of runs at one capacity, as it was given: `500` or `10%`.

    Each trace weighs the same. Only ratios are averaged, since traces differ in length.
    """
    rows: dict[tuple[str, ...], dict[int, list[Result]]] = {}
    for result in results:
        rows.setdefault(tuple(_who(result)), {}).setdefault(result.seed, []).append(result)
    exact = all(result.optimal_exact for result in results)
    figures: dict[str, tuple[Callable[[Result], float | None], str]] = {
        "miss ratio": (lambda r: r.miss_ratio, ".2%"),
        "misses/opt" if exact else "misses/bound": (lambda r: _distance(r, exact), ".3f"),
    }
    if exact:
        figures["evictions/opt"] = (lambda r: r.competitive_ratio, ".3f")
    figures["queries a miss"] = (lambda r: r.queries / r.misses if r.misses else None, ".2f")
    cells = [
        [*who, *(spread(_means(seeds.values(), read), style) for read, style in figures.values())]
        for who, seeds in rows.items()
    ]
    notes = ["each trace weighs the same", *_conditions(results)]
    if exact and any(result.competitive_ratio is None for result in results):
        notes.append("evictions/opt leaves out the traces on which nothing is evicted")
    if (runs := max(map(len, rows.values()))) > 1:
        notes.append(f"mean ± standard deviation over {runs} seeds")
    title = f"mean of {len({result.trace for result in results})} traces, capacity {capacity}"
    return Table(title, ["policy", "predictor", "budget", *figures], cells, 2, notes)


def _means(groups: Iterable[list[Result]], read: Callable[[Result], float | None]) -> list[float]:
    known = ([value for value in map(read, group) if value is not None] for group in groups)
    return [statistics.fmean(values) for values in known if values]


def analysis_tables(results: Sequence[Result]) -> list[Table]:
    header = ["policy", "predictor", "budget", "η", "inversions", "mean chain", "chains by length"]
    tables: dict[tuple[str, int | str], Table] = {}
    for group in over_seeds(results):
        first, found = group[0], [r.analysis for r in group if r.analysis is not None]
        if not found:
            continue
        title = f"{first.trace} at capacity {shown_capacity(first)}"
        if found[0].phases is not None:
            title += f": {found[0].phases:,} phases, {found[0].clean_pages:,} clean pages"
        chains = sum((Counter(each.chain_lengths) for each in found), Counter[int]())
        row = [
            *_who(first),
            f"{statistics.fmean(each.eta for each in found):.4g}",
            f"{statistics.fmean(each.inversions for each in found):,.0f}",
            spread([each.mean_chain_length for each in found if each.mean_chain_length], ".2f"),
            " ".join(f"{n}:{chains[n] / len(found):.4g}" for n in sorted(chains)) or "-",
        ]
        tables.setdefault((first.trace, first.capacity), Table(title, header, [], 2)).rows.append(
            row
        )
    return list(tables.values())


def deviation(values: Sequence[float]) -> float:
    return statistics.stdev(values) if len(set(values)) > 1 else 0.0


def spread(values: Sequence[float], style: str) -> str:
    if not values:
        return "-"
    mean = format(statistics.fmean(values), style)
    return mean if len(set(values)) == 1 else f"{mean} ± {statistics.stdev(values):{style}}"


def as_csv(records: Sequence[dict[str, Any]]) -> str:
    output = io.StringIO()
    fullest = max(records, key=len)
    writer = csv.DictWriter(output, list(fullest), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in row.items()} for row in records)
    return output.getvalue()


def inert(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, dict):
        return json.dumps(value)
    risky = isinstance(value, str) and value.lstrip("'").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    )
    return f"'{value}" if risky else value
