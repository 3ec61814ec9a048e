"""Regenerates the equal-size tables in docs/results.md: `python -m benchmarks.results DIR`.

DIR holds `traces/peers.csv` with its traces.
"""

import csv
import os
import sys
from pathlib import Path
from statistics import fmean, stdev

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.results_page import DOCS, SEEDS, fill_in, markdown, setup
from loadgen.reports.charts import Chart, Series
from loadgen.simulation.sweep import Run, sweep
from parsicache import load_trace

BUDGETS = (1, 2, 4, 8, 16)
HEADLINE = ("pooled-query", "learned", 8)
OTHERS = [
    ("pooled-query", "mean", 8),
    ("pooled-query", "rate", 8),
    ("pooled-query", "perfect", 8),
    ("pooled-query", "reversed", 8),
    *(("adaptive-query", predictor, 8) for predictor in ("learned", "mean", "rate", "perfect")),
]


def gap(case, misses):
    return (int(case["lru"]) - misses) / (int(case["lru"]) - int(case["belady"]))


class Results:
    def __init__(self, directory):
        self.cases = list(csv.DictReader((directory / "traces/peers.csv").read_text().splitlines()))
        self.peers = list(self.cases[0])[5:]
        self.traces = {
            c["trace"]: load_trace(directory / f"traces/{c['trace']}.txt.xz") for c in self.cases
        }
        self._done = {}

    def of(self, experiment, seed=SEEDS[0]):
        """A result for each case."""
        if (experiment, seed) not in self._done:
            print("running", *experiment, "seed", seed, file=sys.stderr)
            runs = [
                Run(self.traces[c["trace"]], setup(*experiment, c["capacity"], seed))
                for c in self.cases
            ]
            self._done[experiment, seed] = sweep(runs)
        return self._done[experiment, seed]

    def gaps(self, experiment, seed=SEEDS[0]):
        return [
            gap(c, r.misses) for c, r in zip(self.cases, self.of(experiment, seed), strict=True)
        ]

    def peer_gaps(self, peer):
        return [gap(case, int(case[peer])) for case in self.cases]

    def names(self):
        return [f"{c['trace']} {c['capacity']}" for c in self.cases]

    def headline(self):
        rows = []
        for place, (name, case) in enumerate(zip(self.names(), self.cases, strict=True)):
            runs = [self.of(HEADLINE, seed)[place] for seed in SEEDS]
            misses, best = (
                fmean(r.misses for r in runs),
                min(self.peers, key=lambda p: int(case[p])),
            )
            rival = f"{gap(case, int(case[best])):.3f} {best}"
            rows.append(
                [
                    name,
                    f"{misses:,.0f} ± {stdev(r.misses for r in runs):,.0f}",
                    f"{gap(case, misses):.3f}",
                    rival if misses < int(case[best]) else f"**{rival}**",
                ]
            )
        best = [max(column) for column in zip(*map(self.peer_gaps, self.peers), strict=True)]
        ours = [fmean(self.gaps(HEADLINE, seed)) for seed in SEEDS]
        rows.append(
            ["**mean**", "", f"{fmean(ours):.3f} ± {stdev(ours):.3f}", f"{fmean(best):.3f}"]
        )
        return markdown(["case", "misses", "gap closed", "best peer"], rows)

    def every_peer(self):
        means = {peer: fmean(self.peer_gaps(peer)) for peer in self.peers[1:]}
        best_first = sorted(means, key=means.get, reverse=True)
        return ", ".join(f"{peer} {means[peer]:.2f}" for peer in best_first) + "."

    def others(self):
        rows = [
            [
                policy,
                predictor + " (clairvoyant)" * self.of((policy, predictor, b))[0].clairvoyant,
                f"{fmean(self.gaps((policy, predictor, b))):.3f}",
                f"{fmean(r.queries / r.misses for r in self.of((policy, predictor, b))):.1f}",
            ]
            for policy, predictor, b in OTHERS
        ]
        return markdown(["policy", "predictor", "gap closed", "queries a miss"], rows)

    def chart(self):
        series = [
            Series(label, [(b, fmean(self.gaps((policy, predictor, b)))) for b in BUDGETS])
            for label, policy, predictor in (
                ("pooled-query, learned", "pooled-query", "learned"),
                ("pooled-query, perfect (clairvoyant)", "pooled-query", "perfect"),
            )
        ]
        level = fmean(self.peer_gaps("s3fifo"))
        series.append(Series("S3-FIFO", [(BUDGETS[0], level), (BUDGETS[-1], level)], True))
        title = "Mean gap closed on the 12 cases (LRU is 0, Belady 1)"
        return Chart(title, "budget b", "gap closed", series, log_x=True, x_ticks=list(BUDGETS))


if __name__ == "__main__":
    results = Results(Path(sys.argv[1]))
    names = ("headline", "every_peer", "others")
    tables = {name: getattr(results, name)() for name in names}
    (DOCS / "img/gap-closed.png").write_bytes(results.chart().draw("png"))
    fill_in(tables)
