"""Regenerates the tables with sizes in docs/results.md: `python -m benchmarks.web_results DIR`.

DIR holds `web/peers.csv` with its traces, and `formats/cloudphysics.oracleGeneral.bin.xz`.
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
from loadgen.simulation.sweep import Run, sweep
from parsicache import load_trace
from policies.colours import colour_of

PEERS = ("sieve", "s3fifo", "arc", "wtinylfu", "lhd", "gdsf")
BUDGETS = (2, 4, 8, 16)
OTHERS = [
    ("pooled-query", "learned", 8),
    ("pooled-query", "learned", 2),
    ("pooled-query", "mean", 8),
    ("pooled-query", "perfect", 8),
    ("pooled-query", "reversed", 8),
    ("pooled-query:save=bytes", "learned", 8),
    ("adaptive-query", "mean", 8),
    *((name, "mean", 8) for name in ("gdsf", "gdsf:save=bytes", "s3fifo", "sieve", "belady")),
]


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

    def headline(self, policy, unit):
        """The ratio in `unit`, with the other one beside it in brackets."""
        other = "bytes" if unit == "requests" else "requests"
        columns = {
            name: [self.peer_ratios(peer, each) for each in (unit, other)]
            for name, peer in (("LRU", "lru"), ("S3-FIFO", "s3fifo"), ("GDSF", "gdsf"))
        }
        columns["ours"] = [self.ratios((policy, "learned", 8), u, SEEDS) for u in (unit, other)]
        bounds, rows = self.peer_ratios("bound", unit), []
        for place, case in enumerate(self.cases[unit]):
            best = min(PEERS, key=lambda peer, case=case: int(case[peer]))
            margin = columns["ours"][0][place] / self.peer_ratios(best, unit)[place] - 1
            verdict = f"{margin:+.1%} {best}"
            rows.append(
                [
                    self.case_name(place),
                    *(f"{a[place]:.1%} ({b[place]:.1%})" for a, b in columns.values()),
                    f"{bounds[place]:.1%}",
                    f"**{verdict}**" if margin > 0 else verdict,
                ]
            )
        means = [
            f"{self.of_lru(a, unit):.3f} ({self.of_lru(b, other):.3f})" for a, b in columns.values()
        ]
        rows.append(["**share of LRU's**", *means, f"{self.of_lru(bounds, unit):.3f}", ""])
        return markdown(["case", *columns, "lower bound", "against the best peer"], rows)

    def others(self):
        rows = []
        for experiment in OTHERS:
            results = self.of(experiment, SEEDS[0])
            first = results[0]
            rows.append(
                [
                    first.policy,
                    (first.predictor or "") + " (clairvoyant)" * first.clairvoyant,
                    str(first.budget or ""),
                    *(f"{self.of_lru(self.ratios(experiment, u), u):.3f}" for u in self.cases),
                    f"{fmean(r.queries / r.misses for r in results):.1f}",
                ]
            )
        header = ["policy", "predictor", "b", "misses", "missed bytes", "queries a miss"]
        return markdown(header, rows)

    def block_trace(self):
        trace = load_trace(self.directory / "formats/cloudphysics.oracleGeneral.bin.xz")
        policies = ("lru", "s3fifo", "gdsf", "pooled-query", "pooled-query:save=bytes")
        rows = []
        for capacity in ("128MiB", "512MiB"):
            found = sweep([Run(trace, setup(p, "learned", 8, capacity, 1)) for p in policies])
            cells = [f"{r.miss_ratio:.1%} ({r.byte_miss_ratio:.1%})" for r in found]
            rows.append([capacity, *cells, f"{found[0].lower_bound_misses / len(trace):.1%}"])
        return markdown(["capacity", *policies, "lower bound"], rows)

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
        "web_requests": results.headline("pooled-query", "requests"),
        "web_bytes": results.headline("pooled-query:save=bytes", "bytes"),
        "web_others": results.others(),
        "block_trace": results.block_trace(),
    }
    (DOCS / "img/web-misses.png").write_bytes(results.chart().draw("png"))
    results.bars().savefig(DOCS / "img/web-cases.png", dpi=110)
    fill_in(tables)
