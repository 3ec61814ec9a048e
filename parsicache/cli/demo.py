from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import uvloop

from loadgen.replay.replay import ReplayOptions, Report
from loadgen.reports import paper
from loadgen.reports.tables import Table, result_tables
from loadgen.simulation.result import Result, result_of, yardstick
from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Run, sweep
from oracle_service.predictors.registry import PredictorSpec, default_predictor, parse_predictor
from parsicache.cli import console, options, report
from parsicache.cli.options import option
from parsicache.cli.replay import exit_status, summary, watch
from parsicache.cli.traces import Reader, reading
from parsicache.serving import Lifetime
from parsicache.stack import running_stack, tally_of
from policies.registry import PolicySpec, build_cache, default_policy, parse_policy

# Simulated beside the live run, each with the user's predictor unless it names its own.
BESIDE = (
    ("adaptive-query", None),
    ("pooled-query", "learned"),
    ("gdsf", None),
    ("s3fifo", None),
    ("lru", None),
    ("random-marker", None),
    ("belady", None),
)


@click.command("demo")
@option(
    "--trace", "source", default="synthetic", help="A path, -, citibike:2018-08, or a generator."
)
@options.policy
@options.predictor
@option("--capacity", default="500", help="Objects, bytes, or a share of the trace's footprint.")
@options.budget
@options.seed
@options.limit
@option("--store", default="memory", help="memory, or a Redis URL.")
@option("--stay", is_flag=True, help="Keep the stack up afterwards, until Ctrl-C.")
@options.as_json
@report.html
@reading
def command(
    reader: Reader,
    source: str,
    policy: PolicySpec | None,
    predictor: PredictorSpec | None,
    capacity: str,
    budget: int,
    seed: int,
    limit: int | None,
    store: str,
    stay: bool,
    as_json: bool,
    html: Path | None,
) -> int:
    """Replay a trace through the live stack, and compare it with the best possible."""
    trace = reader.one(source, limit)
    if limit is None and trace.format == "citibike" and len(trace) > paper.REQUESTS:
        console.remark(f"taking the first {paper.REQUESTS:,} trips, as the paper does; see --limit")
        trace = trace.head(paper.REQUESTS)
    size = trace.capacity(capacity)
    policy = policy or default_policy(size)
    setup = Setup.of(policy, size, seed, predictor, budget)
    live_predictor = predictor or default_predictor(policy.text)
    build_cache(policy, setup.capacity)  # Refuses one that cannot run live.
    runs = [Run(trace, each) for each in dict.fromkeys([setup, *_beside(setup, predictor, budget)])]
    with console.progress() as progress:
        simulated = sweep(runs, progress=progress)

    async def run() -> int:
        lifetime = Lifetime()
        async with running_stack(trace, setup, live_predictor, store) as stack:
            console.remark(f"proxy {stack.proxy}, live page {stack.admin}/")
            replayed = await watch(trace, stack.proxy, ReplayOptions(), lifetime)
            if replayed.interrupted:
                console.remark(f"interrupted after {replayed.requests:,} requests")
                return exit_status(replayed)
            outcome = _Outcome.of(runs[0], replayed, await stack.stats(), simulated)
            if as_json:
                console.print_json(outcome.as_dict())
            else:
                click.echo(f"{summary(replayed)}\n\n{outcome.table().as_text()}")
            if html is not None:
                # One process: a fork would take the children's pipes with it.
                report.write_report(html, [outcome.table()], runs, simulated, jobs=1)
            if stay:
                console.remark(f"staying up until Ctrl-C; the live page is {stack.admin}/")
                await lifetime.over.wait()
            return exit_status(replayed)

    return uvloop.run(run())


def _beside(live: Setup, predictor: PredictorSpec | None, budget: int) -> Iterator[Setup]:
    for name, own in BESIDE:
        chosen = parse_predictor(own) if own else predictor
        yield Setup.of(parse_policy(name), live.capacity, live.seed, chosen, budget)


@dataclass(frozen=True)
class _Outcome:
    replayed: Report
    live: Result
    live_optimum: int | None
    live_bound: int | None
    simulated: list[Result]
    """The first is of the live run's setup."""

    @classmethod
    def of(
        cls, run: Run, replayed: Report, stats: dict[str, Any], simulated: list[Result]
    ) -> "_Outcome":
        tally = tally_of(stats, replayed.misses, replayed.missed_bytes)
        live = result_of(run.trace, run.setup, tally, yardstick(run.trace, run.setup.capacity))
        oracle = stats["oracle"] or {}
        optimum, bound = oracle.get("optimal_misses"), oracle.get("lower_bound_misses")
        return cls(replayed, live, optimum, bound, simulated)

    def as_dict(self) -> dict[str, Any]:
        return (
            self.replayed.as_dict()
            | self.live.as_dict()
            | {
                "live_optimal_misses": self.live_optimum,
                "live_lower_bound_misses": self.live_bound,
                "equals_simulator": self.live == self.simulated[0],
                "simulated": [result.as_dict() for result in self.simulated],
            }
        )

    def table(self) -> Table:
        live, (twin, *others) = self.live, self.simulated
        (table,) = result_tables([replace(live, policy=f"{live.policy} (live)"), *others])
        verdict = "the same figures" if live == twin else f"other figures ({twin.misses:,} misses)"
        table.notes.append(
            f"the simulator gives {verdict} for the live row, and made the other rows"
        )
        if self.live_bound is not None:
            name = "optimum" if live.optimal_exact else "lower bound"
            table.notes.append(f"the oracle's live {name} reads {self.live_bound:,}")
        return table
