from pathlib import Path

import click

from loadgen.reports import paper
from loadgen.reports.page import Block
from oracle_service.predictors.registry import PredictorSpec
from parsicache.cli import console, options, report
from parsicache.cli.options import option
from parsicache.cli.traces import Reader, reading

DEFAULT_FIGURES = Path("figures")


@click.command("paper")
@click.argument("sources", metavar="[TRACE]...", nargs=-1)
@option("--capacity", type=options.COUNT, default=paper.K, help="The paper's k, in objects.")
@option(
    "--limit", type=options.COUNT, default=paper.REQUESTS, help="Requests of each trace to use."
)
@option(
    "--predictor",
    "predictors",
    type=options.PREDICTOR.several(),
    help="Predictors to add to the table and to Figure 1, named as for simulate.",
)
@options.describe_requests
@options.seed
@option("--runs", type=options.RUNS, default=10, help="Seeds to average, counting up from --seed.")
@options.jobs
@option(
    "--figures",
    type=click.Path(file_okay=False, path_type=Path),
    help=f"Where to draw the figures. Without this, --json or --html, in ./{DEFAULT_FIGURES}.",
)
@options.as_json
@report.html
@reading
def command(
    reader: Reader,
    sources: tuple[str, ...],
    capacity: int,
    limit: int,
    predictors: list[PredictorSpec] | None,
    describe_requests: bool,
    seed: int,
    runs: int,
    jobs: int | None,
    figures: Path | None,
    as_json: bool,
    html: Path | None,
) -> None:
    """Reproduce the paper's Table 1 and Figure 1, averaged over the traces (default: synthetic)."""
    traces = reader.each(sources or ["synthetic"], limit, split_archives=True)
    with console.progress() as progress:
        seeds, own = range(seed, seed + runs), predictors or ()
        found = paper.reproduce(traces, capacity, seeds, jobs, progress, own, describe_requests)
    if as_json:
        console.print_json(found.as_dict())
    else:
        console.print_tables([found.table()])
    if html is not None:
        lead: list[Block] = [found.table(), found.figure(), found.bounds()]
        report.write_report(html, lead, *found.examples, jobs, found.traces)
    elif not as_json:
        figures = figures or DEFAULT_FIGURES
    if figures is not None:
        for name, chart in (("figure-1.png", found.figure()), ("lower-bound.png", found.bounds())):
            console.save(figures / name, chart.draw("png"))
