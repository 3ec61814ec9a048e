import re
from itertools import product

import click

from loadgen.simulator import Setup
from loadgen.sweep import Run, sweep
from loadgen.tables import as_csv, result_tables
from loadgen.traces.trace import Trace
from oracle_service.predictors.registry import DEFAULT_PREDICTOR, PredictorSpec
from parsicache.cli import console, options
from parsicache.cli.options import Parsed, option
from parsicache.cli.traces import read_trace
from policies.capacity import Capacity
from policies.errors import InputError
from policies.registry import DEFAULT_BUDGET, DEFAULT_POLICY, PolicySpec


def capacity_for(trace: Trace, text: str) -> Capacity:
    """A share is of the trace's footprint: its bytes if it has sizes, else its distinct keys."""
    share = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*%", text.strip(), re.ASCII)
    if share is None:
        return Capacity.parse(text)
    footprint = len(trace.names) if trace.sizes is None else int(trace.sizes.sum())
    amount = int(footprint * float(share[1]) / 100)
    if not amount:
        raise InputError(f"capacity {text} of trace {trace.name} is 0; give a larger share")
    return Capacity(amount, in_bytes=trace.sizes is not None)


@click.command("simulate")
@click.argument("sources", metavar="TRACE...", nargs=-1, required=True)
@option(
    "--policy",
    "policies",
    type=options.POLICY.several(),
    default=f"{DEFAULT_POLICY},lru,belady",
    help=options.POLICY_HELP,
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
    default=DEFAULT_PREDICTOR,
    help=options.PREDICTOR_HELP,
)
@options.seed
@option(
    "--runs",
    type=click.IntRange(1, 100_000),
    default=1,
    help="Seeds to run, counting up from --seed.",
)
@options.limit
@option("--jobs", type=options.COUNT, help="Processes to use. All cores if not given.")
@options.as_json
@option("--csv", "to_csv", is_flag=True, help="Print CSV, one row a run.")
def command(
    sources: tuple[str, ...],
    policies: list[PolicySpec],
    capacities: list[str],
    budgets: list[int],
    predictors: list[PredictorSpec],
    seed: int,
    runs: int,
    limit: int | None,
    jobs: int | None,
    as_json: bool,
    to_csv: bool,
) -> None:
    """Run every combination of the options on each trace, with no network."""
    if as_json and to_csv:
        raise InputError("choose one of --json and --csv")
    traces = [read_trace(source, limit) for source in dict.fromkeys(sources)]
    grid = product(traces, capacities, policies, predictors, budgets, range(seed, seed + runs))
    planned = dict.fromkeys(
        Run(trace, Setup.of(policy, capacity_for(trace, capacity), each, predictor, budget))
        for trace, capacity, policy, predictor, budget, each in grid
    )
    with console.progress("simulating") as progress:
        results = sweep(list(planned), jobs, progress)
    if as_json:
        console.print_json([result.as_dict() for result in results])
    elif to_csv:
        click.echo(as_csv([result.as_dict() for result in results]), nl=False)
    else:
        console.print_tables(result_tables(results))
