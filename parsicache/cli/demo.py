import asyncio
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import uvloop

from loadgen.replay.replay import Replay, ReplayOptions, Report
from loadgen.reports import paper
from loadgen.reports.page import Block
from loadgen.reports.tables import Table, result_tables
from loadgen.simulation.conditions import Conditions
from loadgen.simulation.result import Result, result_of
from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Run, sweep
from loadgen.simulation.yardstick import yardstick
from oracle_service.predictors.errors import ModelError
from oracle_service.predictors.registry import PredictorSpec, default_predictor, parse_predictor
from oracle_service.scoreboard import SHADOWS
from parsicache.cli import console, options, report
from parsicache.cli.options import option
from parsicache.cli.replay import INTERRUPTED, exit_status, summary, watch
from parsicache.cli.traces import Reader, reading
from parsicache.serving import Lifetime
from parsicache.stack import StackOptions, running_stack, tally_of
from policies.registry import PolicySpec, build_cache, default_policy, parse_policy
from proxy.experiment import PATIENCE

# Simulated beside the live run, each with the user's predictor unless it names its own.
BESIDE = (
    ("adaptive-query", None),
    ("pooled-query", "learned"),
    *((shadow, None) for shadow in SHADOWS),
    ("belady", None),
)


@click.command("demo")
@option(
    "--trace", "source", default="synthetic", help="A path, -, citibike:2018-08, or a generator."
)
@options.policy
@option(
    "--predictor",
    type=options.PREDICTOR,
    help=f"{options.PREDICTOR_CHOICES} If not given, rate for adaptive-query, learned for "
    "pooled-query, and mean for any other policy.",
)
@options.history
@options.describe_requests
@option("--capacity", default="500", help="Objects, bytes, or a share of the trace's footprint.")
@options.budget
@options.seed
@options.limit
@option("--store", default="memory", help="memory, or a Redis URL.")
@option(
    "--oracle-timeout",
    type=options.TIMEOUT,
    default=f"{PATIENCE:g}s",
    help="The longest a miss waits for the model once the origin has answered.",
)
@option("--delay", type=options.DURATION, default="0ms", help="How long the origin takes.")
@option("--stay", is_flag=True, help="Keep the stack up afterwards, until Ctrl-C.")
@options.as_json
@report.html
@reading
def command(
    reader: Reader,
    source: str,
    policy: PolicySpec | None,
    predictor: PredictorSpec | None,
    history: str | None,
    describe_requests: bool,
    capacity: str,
    budget: int,
    seed: int,
    limit: int | None,
    store: str,
    oracle_timeout: float,
    delay: float,
    stay: bool,
    as_json: bool,
    html: Path | None,
) -> int:
    """Replay a trace through the live stack, and compare it with the best possible.

    Exits 1 if a response was wrong, or if the model's calls failed or came too late.
    """
    trace = reader.one(source, limit)
    if limit is None and trace.format == "citibike" and len(trace) > paper.REQUESTS:
        console.remark(f"taking the first {paper.REQUESTS:,} trips, as the paper does; see --limit")
        trace = trace.head(paper.REQUESTS)
    size = trace.capacity(capacity)
    policy = policy or default_policy(size)
    conditions = Conditions.of(trace, reader.one(history) if history else None)
    model = predictor or default_predictor(policy.text, is_demo=True)
    setup = Setup.of(policy, size, seed, model, budget, describe_requests)
    how = StackOptions(model, store, oracle_timeout, delay, conditions.history)
    build_cache(policy, setup.capacity)  # Refuses one that cannot run live.
    setups = dict.fromkeys([setup, *_beside(setup, predictor, budget, describe_requests)])
    demo = _Demo([Run(trace, each, False, conditions) for each in setups], as_json, html)

    async def run() -> int:
        lifetime = Lifetime()
        async with contextlib.AsyncExitStack() as running:
            if setup.has_users_model:
                console.remark(f"loading predictor {how.predictor.text}")
            start = running.enter_async_context(running_stack(trace, setup, how))
            if not await lifetime.outlasts(starting := asyncio.ensure_future(start)):
                return INTERRUPTED
            stack = starting.result()
            console.remark(f"proxy {stack.proxy}, live page {stack.admin}/")
            replay = Replay(trace, stack.proxy, ReplayOptions())
            replayed = await watch(replay, lifetime, [stack.admin])
            if replayed.interrupted:
                console.remark(f"interrupted after {replayed.requests:,} requests")
                return exit_status(replayed)
            stats = await stack.stats()
            with lifetime.blocking():
                status = demo.conclude(replayed, stats)
            if stay:
                console.remark(f"staying up until Ctrl-C; the live page is {stack.admin}/")
                await lifetime.over.wait()
            return status

    return uvloop.run(run())


def _beside(
    live: Setup, predictor: PredictorSpec | None, budget: int, describes: bool
) -> Iterator[Setup]:
    for name, own in BESIDE:
        chosen = parse_predictor(own) if own else predictor or default_predictor(name, is_demo=True)
        yield Setup.of(parse_policy(name), live.capacity, live.seed, chosen, budget, describes)


class _Demo:
    """The simulations beside the live run, of which the first has its setup, and the output.

    Those with a user's model come after the live run: its faults are to be shown, and not met here.
    """

    def __init__(self, runs: list[Run], as_json: bool, html: Path | None) -> None:
        self._runs, self._as_json, self._html = runs, as_json, html
        self._results: dict[Run, Result] = {}
        self._simulate([run for run in runs if not run.setup.has_users_model], jobs=None)

    def conclude(self, replayed: Report, stats: dict[str, Any]) -> int:
        """Print the figures, and give the exit status."""
        problem = _model_problem(stats)
        if not problem:
            try:
                # One process, here and below: a fork would take the children's pipes with it.
                self._simulate([run for run in self._runs if run not in self._results], jobs=1)
            except ModelError as error:
                problem = f"in the simulator, {error}"
        runs = [run for run in self._runs if run in self._results]
        simulated = [self._results[run] for run in runs]
        twin = self._results.get(self._runs[0])
        outcome = _Outcome.of(self._runs[0], replayed, stats, twin, simulated)
        if self._as_json:
            console.print_json(outcome.as_dict() | {"model_problem": problem or None})
        else:
            click.echo(f"{summary(replayed)}\n\n{outcome.table().as_text()}")
        if self._html is not None:
            lead: list[Block] = [*[problem] * bool(problem), outcome.table()]
            report.write_report(self._html, lead, runs, simulated, jobs=1)
        if problem:
            console.remark(f"parsicache: {problem}")
        return exit_status(replayed) or int(bool(problem))

    def _simulate(self, runs: list[Run], jobs: int | None) -> None:
        with console.progress() as progress:
            self._results.update(zip(runs, sweep(runs, jobs, progress), strict=True))


def _model_problem(stats: dict[str, Any]) -> str:
    """Why the live figures are not those of the model. Empty if they are."""
    calls, oracle = stats["oracle_calls"], stats["oracle"] or {}
    words = {"error": "failed", "timeout": "came too late", "skipped": "were then not made"}
    lost = ", ".join(f"{calls[kind]:,} {text}" for kind, text in words.items() if calls[kind])
    if not (stats["asks"] and (lost or any(oracle.get("model_faults", {}).values()))):
        return ""
    counts = f" Of {sum(calls.values()):,} calls, {lost}." * bool(lost)
    advice = stats["predictor_trouble"] or oracle.get("model_fault")
    advice = advice or "The oracle's process ended: did the model crash it?" * (not oracle)
    advice = advice or "Raise --oracle-timeout." * bool(calls["timeout"])
    return f"these are not the model's own figures.{counts} {advice}".rstrip()


@dataclass(frozen=True)
class _Outcome:
    replayed: Report
    live: Result
    live_optimum: int | None
    live_bound: int | None
    twin: Result | None
    """The simulator's for the live run's setup, unless the model failed."""
    simulated: list[Result]

    @classmethod
    def of(
        cls,
        run: Run,
        replayed: Report,
        stats: dict[str, Any],
        twin: Result | None,
        simulated: list[Result],
    ) -> "_Outcome":
        tally = tally_of(stats, replayed.misses, replayed.missed_bytes)
        best = yardstick(run.trace, run.setup.capacity)
        live = result_of(run.trace, run.setup, run.conditions, tally, best)
        oracle = stats["oracle"] or {}
        optimum, bound = oracle.get("optimal_misses"), oracle.get("lower_bound_misses")
        return cls(replayed, live, optimum, bound, twin, simulated)

    def as_dict(self) -> dict[str, Any]:
        return (
            self.replayed.as_dict()
            | self.live.as_dict()
            | {
                "live_optimal_misses": self.live_optimum,
                "live_lower_bound_misses": self.live_bound,
                "equals_simulator": self.live == self.twin,
                "simulated": [result.as_dict() for result in self.simulated],
            }
        )

    def table(self) -> Table:
        live, twin = self.live, self.twin
        others = [result for result in self.simulated if result is not twin]
        (table,) = result_tables([replace(live, policy=f"{live.policy} (live)"), *others])
        if twin is None:
            table.notes.append("the simulator made all rows but the live one")
        else:
            same = "the same figures" if live == twin else f"other figures ({twin.misses:,} misses)"
            table.notes.append(
                f"the simulator gives {same} for the live row, and made the other rows"
            )
        if self.live_bound is not None:
            name = "optimum" if live.optimal_exact else "lower bound"
            table.notes.append(f"the oracle's live {name} reads {self.live_bound:,}")
        return table
