from collections.abc import Sequence
from itertools import product
from pathlib import Path

import click

from loadgen.reports.tables import analysis_tables, as_csv, mean_table, result_tables
from loadgen.simulation.conditions import Conditions, Ttl
from loadgen.simulation.libcachesim import parse_simulated_policy
from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Run, sweep
from oracle_service.predictors.registry import PredictorSpec
from parsicache.api import parse_ttl
from parsicache.cli import console, options, report
from parsicache.cli.options import Parsed, option
from parsicache.cli.traces import Reader, reading
from policies.errors import InputError
from policies.registry import DEFAULT_BUDGET, DEFAULT_POLICY, PolicySpec


@click.command("simulate")
@click.argument("sources", metavar="TRACE...", nargs=-1, required=True)
@option(
    "--policy",
    "policies",
    type=Parsed("policy", parse_simulated_policy).several(),
    default=f"{DEFAULT_POLICY},lru,belady",
    help=f"{options.POLICY_HELP} Or one of libCacheSim's, such as libcachesim:name=ARC.",
)
@option(
    "--capacity",
    "capacities",
    type=Parsed("capacity", str).several(),
    default="10%",
    help="Objects (500), bytes (256MiB), or a share of the trace's footprint.",
)
@option(
    "--budget",
    "budgets",
    type=options.BUDGET.several(),
    default=str(DEFAULT_BUDGET),
    help="Keys that one miss may ask about.",
)
@option(
    "--predictor",
    "predictors",
    type=options.PREDICTOR.several(),
    help=options.PREDICTOR_HELP,
)
@options.describe_requests
@options.history
@option(
    "--warm-up",
    type=click.IntRange(min=0),
    default=0,
    help="Run this many requests first without counting them.",
)
@option(
    "--ttl",
    type=Parsed("duration", parse_ttl),
    help="Entries expire this long after they were fetched; or `trace`, for its own lifetimes.",
)
@options.seed
@option(
    "--runs",
    type=options.RUNS,
    default=1,
    help="Seeds to run, counting up from --seed.",
)
@options.limit
@options.jobs
@option("--analyze", is_flag=True, help="Also measure η, inversions, phases and chain lengths.")
@options.as_json
@option("--csv", "to_csv", is_flag=True, help="Print CSV, one row a run.")
@report.html
@reading
def command(
    reader: Reader,
    sources: tuple[str, ...],
    policies: list[PolicySpec],
    capacities: list[str],
    budgets: list[int],
    predictors: list[PredictorSpec] | None,
    describe_requests: bool,
    history: str | None,
    warm_up: int,
    ttl: Ttl | None,
    seed: int,
    runs: int,
    limit: int | None,
    jobs: int | None,
    analyze: bool,
    as_json: bool,
    to_csv: bool,
    html: Path | None,
) -> None:
    """Run every combination of the options on each trace, without a proxy."""
    if as_json and to_csv:
        raise InputError("choose one of --json and --csv")
    traces = reader.each(sources, limit)
    earlier = reader.one(history) if history else None
    conditions = {trace: Conditions.of(trace, earlier, warm_up, ttl) for trace in traces}
    named: Sequence[PredictorSpec | None] = predictors or [None]
    grid = product(traces, capacities, policies, named, budgets, range(seed, seed + runs))
    planned: dict[Run, set[str]] = {}  # With the capacities, as they were given, that it is for.
    for trace, capacity, policy, predictor, budget, each in grid:
        size = trace.capacity(capacity)
        setup = Setup.of(policy, size, each, predictor, budget, describe_requests)
        planned.setdefault(Run(trace, setup, analyze, conditions[trace]), set()).add(capacity)
    with console.progress() as progress:
        results = sweep(list(planned), jobs, progress)
    tables = result_tables(results)
    for capacity in dict.fromkeys(capacities) if len(traces) > 1 else ():
        pairs = zip(results, planned.values(), strict=True)
        tables.append(mean_table([r for r, given in pairs if capacity in given], capacity))
    tables += analysis_tables(results)
    if as_json or to_csv:  # A table has these among its notes.
        for remark in dict.fromkeys(f"{r.trace}: {r.remark}" for r in results if r.remark):
            console.remark(remark)
    if as_json:
        console.print_json([result.as_dict() for result in results])
    elif to_csv:
        click.echo(as_csv([result.as_dict() for result in results]), nl=False)
    else:
        console.print_tables(tables)
    if html is not None:
        report.write_report(html, tables, list(planned), results, jobs)
