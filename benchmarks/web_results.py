"""Regenerates the tables with sizes in docs/results.md: `python -m benchmarks.web_results DIR`.

DIR holds `web/peers.csv` with its traces, `web/timed`, and the files of `OTHER_TRACES`.
"""

import csv
import os
import sys
from functools import cache
from pathlib import Path
from statistics import fmean

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.results_page import DOCS, SEEDS, fill_in, markdown, setup
from loadgen.reports.charts import Chart, Series
from loadgen.simulation.conditions import Conditions
from loadgen.simulation.sweep import Run, sweep
from parsicache import load_trace
from policies.colours import colour_of

PEERS = ("sieve", "s3fifo", "arc", "wtinylfu", "lhd", "gdsf")
BUDGETS = (2, 4, 8, 16)
OTHERS = [
    ("pooled-query", "learned", 8),
    ("pooled-query", "mean", 8),
    ("pooled-query", "perfect", 8),
    ("pooled-query", "reversed", 8),
    ("pooled-query:save=bytes", "learned", 8),
    ("adaptive-query", "mean", 8),
    *((name, "mean", 8) for name in ("gdsf:save=bytes", "belady")),
]
OTHER_TRACES = {
    "wiki2019": ("cdn/wiki2019-text.csv.xz", ("1%", "10%")),
    "cloudphysics": ("formats/cloudphysics.oracleGeneral.bin.xz", ("128MiB", "512MiB")),
}
LIFETIMES = {"1 minute": 60, "5 minutes": 300, "1 hour": 3600, "1 day": 86_400, "no end": None}


class WebResults:
    def __init__(self, directory):
        self.directory = directory
        rows = list(csv.DictReader((directory / "web/peers.csv").read_text().splitlines()))
        self.cases = {u: [row for row in rows if row["unit"] == u] for u in ("requests", "bytes")}
        names = {row["trace"] for row in rows}
        self.traces = {name: load_trace(directory / f"web/{name}.csv.xz") for name in names}
        self.of = cache(self._run)

    def _run(self, experiment, seed):
        print("running", *experiment, "seed", seed, file=sys.stderr)
        return sweep(
            [
                Run(self.traces[case["trace"]], setup(*experiment, f"{case['capacity']}B", seed))
                for case in self.cases["requests"]
            ]
        )

    def ratios(self, experiment, unit, seeds=SEEDS[:1]):
        """The miss ratio, or the byte miss ratio, of each case."""
        field = "miss_ratio" if unit == "requests" else "byte_miss_ratio"
        runs = zip(*(self.of(experiment, seed) for seed in seeds), strict=True)
        return [fmean(getattr(result, field) for result in case) for case in runs]

    def peer_ratios(self, peer, unit):
        return [int(case[peer]) / int(case["total"]) for case in self.cases[unit]]

    def of_lru(self, ratios, unit):
        return fmean(a / b for a, b in zip(ratios, self.peer_ratios("lru", unit), strict=True))

    def case_name(self, place):
        return f"{self.cases['requests'][place]['trace']} {('2%', '10%')[place % 2]}"

    def against_best_peer(self, ratios, unit):
        """For each case, our relative difference from the peer that did best on it."""
        cells = []
        for place, case in enumerate(self.cases[unit]):
            best = min(PEERS, key=lambda peer, case=case: int(case[peer]))
            margin = ratios[place] / self.peer_ratios(best, unit)[place] - 1
            verdict = f"{margin:+.1%} {best}"
            cells.append(f"**{verdict}**" if margin > 0 else verdict)
        return cells

    def headline(self, policy, unit, rival):
        """`rival` is the peer that does best in `unit`, on average."""
        columns = {
            "LRU": self.peer_ratios("lru", unit),
            rival: self.peer_ratios(rival.lower().replace("-", ""), unit),
            "ours": self.ratios((policy, "learned", 8), unit, SEEDS),
            "lower bound": self.peer_ratios("bound", unit),
        }
        rows = [
            [self.case_name(place), *(f"{each[place]:.1%}" for each in columns.values()), verdict]
            for place, verdict in enumerate(self.against_best_peer(columns["ours"], unit))
        ]
        means = [f"{self.of_lru(each, unit):.3f}" for each in columns.values()]
        header = ["case", *columns, "against the best peer"]
        return markdown(header, [*rows, ["**share of LRU's**", *means, ""]])

    def others(self):
        rows = []
        for experiment in OTHERS:
            results = self.of(experiment, SEEDS[0])
            first = results[0]
            rows.append(
                [
                    first.policy,
                    (first.predictor or "") + " (clairvoyant)" * first.clairvoyant,
                    *(f"{self.of_lru(self.ratios(experiment, u), u):.3f}" for u in self.cases),
                    f"{fmean(r.queries / r.misses for r in results):.1f}",
                ]
            )
        header = ["policy", "predictor", "misses", "missed bytes", "queries a miss"]
        return markdown(header, rows)

    def other_traces(self):
        policies = ("lru", "gdsf", "libcachesim:name=3L-Cache", "pooled-query")
        rows = []
        for name, (file, capacities) in OTHER_TRACES.items():
            trace = load_trace(self.directory / file)
            for capacity in capacities:
                amount = str(trace.capacity(capacity))
                runs = [Run(trace, setup(each, "learned", 8, amount, 1)) for each in policies]
                lru, *found = sweep(runs)
                misses = [*(each.misses for each in found), lru.lower_bound_misses]
                shares = [f"{each / lru.misses:.3f}" for each in misses]
                rows.append([f"{name} {capacity}", f"{lru.miss_ratio:.1%}", *shares])
        header = ["case", "LRU's miss ratio", "GDSF", "3L-Cache", "ours", "lower bound"]
        return markdown(header, rows)

    def with_lifetimes(self):
        """Means over the timed logs, each at 2% of its footprint."""
        traces = list(map(load_trace, sorted((self.directory / "web/timed").glob("*.csv.xz"))))
        rows = []
        for name, ttl in LIFETIMES.items():
            figures = []
            for trace in traces:
                capacity, conditions = str(trace.capacity("2%")), Conditions.of(trace, None, 0, ttl)
                setups = (
                    setup(p, "learned", 8, capacity, 1) for p in ("pooled-query", "lru", "gdsf")
                )
                ours, *others = sweep([Run(trace, each, False, conditions) for each in setups])
                shares = [each.misses / ours.misses for each in others]
                figures.append([ours.miss_ratio, ours.expired / ours.misses, *shares])
            means = map(fmean, zip(*figures, strict=True))
            rows.append([name, *map(format, means, (".1%", ".0%", ".2f", ".2f"))])
        header = [
            "lifetime",
            "our miss ratio",
            "of those, expired",
            "LRU over ours",
            "GDSF over ours",
        ]
        return markdown(header, rows)

    def chart(self):
        def share(predictor, budget):
            ratios = self.ratios(("pooled-query", predictor, budget), "requests")
            return self.of_lru(ratios, "requests")

        series = [
            Series(label, [(budget, share(predictor, budget)) for budget in BUDGETS])
            for label, predictor in (
                ("pooled-query, learned", "learned"),
                ("pooled-query, perfect (clairvoyant)", "perfect"),
            )
        ]
        for label, peer in (("S3-FIFO", "s3fifo"), ("GDSF", "gdsf"), ("lower bound", "bound")):
            level = self.of_lru(self.peer_ratios(peer, "requests"), "requests")
            series.append(Series(label, [(BUDGETS[0], level), (BUDGETS[-1], level)], True))
        title = "Misses as a share of LRU's, mean of the 8 web cases"
        return Chart(title, "budget b", "share", series, log_x=True, x_ticks=list(BUDGETS))

    def bars(self):
        """The README's picture: each case's miss ratio, beside LRU's and GDSF's."""
        columns = {
            ("LRU", colour_of("lru")): self.peer_ratios("lru", "requests"),
            ("GDSF", colour_of("gdsf")): self.peer_ratios("gdsf", "requests"),
            ("parsicache", colour_of("pooled-query")): self.ratios(OTHERS[0], "requests", SEEDS),
        }
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        axes, places = figure.add_subplot(), range(len(self.cases["requests"]))
        for shift, ((label, colour), ratios) in enumerate(columns.items(), -1):
            lefts = [place + 0.3 * shift for place in places]
            drawn = axes.bar(lefts, ratios, 0.28, label=label, color=colour)
            axes.bar_label(drawn, fmt=lambda ratio: f"{ratio * 100:.1f}", fontsize=7.5)
        axes.set_xticks(places, [self.case_name(place).replace(" ", "\n") for place in places])
        axes.set_xlabel("access log, and the cache's size as a share of all its objects")
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.set_title("Requests that reach the origin (lower is better)", loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, ncols=3, loc="upper left")
        return figure


if __name__ == "__main__":
    results = WebResults(Path(sys.argv[1]))
    tables = {
        "web_requests": results.headline("pooled-query", "requests", "GDSF"),
        "web_bytes": results.headline("pooled-query:save=bytes", "bytes", "S3-FIFO"),
        "web_others": results.others(),
        "other_traces": results.other_traces(),
        "lifetimes": results.with_lifetimes(),
    }
    (DOCS / "img/web-misses.png").write_bytes(results.chart().draw("png"))
    results.bars().savefig(DOCS / "img/web-cases.png", dpi=110)
    fill_in(tables)
