from dataclasses import replace
from typing import Any

import click
import uvloop

from loadgen.replay import ReplayOptions, Report
from loadgen.result import Result, optimum, result_of
from loadgen.simulator import Setup
from loadgen.sweep import Run, sweep
from loadgen.tables import result_tables
from loadgen.traces.trace import Trace
from oracle_service.predictors.registry import PredictorSpec, parse_predictor
from parsicache.cli import console, options
from parsicache.cli.options import option
from parsicache.cli.replay import exit_status, summary, watch
from parsicache.cli.traces import Reader, reading
from parsicache.serving import Lifetime
from parsicache.stack import running_stack, tally_of
from policies.registry import PolicySpec, build_policy, parse_policy

# Simulated beside the live run, each with the user's predictor unless it names its own.
BESIDE = (
    ("adaptive-query", None),
    ("pooled-query", "learned"),
    ("s3fifo", None),
    ("lru", None),
    ("random-marker", None),
    ("belady", None),
)


@click.command("demo")
@option("--trace", "source", default="synthetic", help="A path, -, or a generator.")
@options.policy
@options.predictor
@option("--capacity", default="500", help="Objects, bytes, or a share of the trace's footprint.")
@options.budget
@options.seed
@options.limit
@option("--store", default="memory", help="memory, or a Redis URL.")
@option("--stay", is_flag=True, help="Keep the stack up afterwards, until Ctrl-C.")
@options.as_json
@reading
def command(
    reader: Reader,
    source: str,
    policy: PolicySpec,
    predictor: PredictorSpec,
    capacity: str,
    budget: int,
    seed: int,
    limit: int | None,
    store: str,
    stay: bool,
    as_json: bool,
) -> int:
    """Replay a trace through the live stack, and compare it with Belady."""
    trace = reader.one(source, limit)
    setup = Setup.of(policy, trace.capacity(capacity), seed, predictor, budget)
    build_policy(policy, setup.capacity)
    others = [
        Setup.of(
            parse_policy(name),
            setup.capacity,
            seed,
            parse_predictor(own) if own else predictor,
            budget,
        )
        for name, own in BESIDE
    ]
    with console.progress() as progress:
        runs = [Run(trace, each) for each in dict.fromkeys([setup, *others])]
        simulated = sweep(runs, progress=progress)

    async def run() -> int:
        lifetime = Lifetime()
        async with running_stack(trace, setup, predictor, store) as stack:
            console.remark(f"proxy {stack.proxy}, oracle {stack.oracle}, origin {stack.origin}")
            report = await watch(trace, stack.proxy, ReplayOptions(), lifetime)
            if report.interrupted:
                console.remark(f"interrupted after {report.requests:,} requests")
                return exit_status(report)
            _show(trace, setup, report, await stack.stats(), simulated, as_json)
            if stay:
                console.remark(f"staying up until Ctrl-C: {stack.admin}/ and {stack.admin}/metrics")
                await lifetime.over.wait()
            return exit_status(report)

    return uvloop.run(run())


def _show(
    trace: Trace,
    setup: Setup,
    report: Report,
    stats: dict[str, Any],
    simulated: list[Result],
    as_json: bool,
) -> None:
    tally = tally_of(stats, report.misses, report.missed_bytes)
    live = result_of(trace, setup, tally, optimum(trace, setup.capacity))
    live_optimum = (stats["oracle"] or {}).get("optimal_misses")
    agrees = live == simulated[0]
    if as_json:
        extra = {
            "live_optimal_misses": live_optimum,
            "equals_simulator": agrees,
            "simulated": [result.as_dict() for result in simulated],
        }
        console.print_json(report.as_dict() | live.as_dict() | extra)
        return
    (table,) = result_tables([replace(live, policy=f"{live.policy} (live)"), *simulated[1:]])
    verdict = "the same figures" if agrees else f"other figures ({simulated[0].misses:,} misses)"
    table.notes.append(f"the simulator gives {verdict} for the live row, and made the other rows")
    if live_optimum is not None:
        table.notes.append(f"the oracle's live optimum reads {live_optimum:,}")
    click.echo(summary(report) + "\n")
    console.print_tables([table])
