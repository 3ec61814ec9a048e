import textwrap
from pathlib import Path

import click

from loadgen.reports.page import Block, Lines, render_page
from loadgen.reports.tables import Table, printable
from parsicache.advice import report as advice
from parsicache.advice.verdict import Question, advise
from parsicache.cli import console, options, report
from parsicache.cli.config import load_settings
from parsicache.cli.options import Parsed, option
from parsicache.cli.traces import Reader, reading
from policies.registry import PolicySpec

WIDTH = 100


@click.command("advise")
@click.argument("sources", metavar="LOG...", nargs=-1, required=True)
@option(
    "--capacity",
    type=Parsed("capacity", str),
    help="Bytes (1GiB), objects, or a share of the log's footprint. If neither this nor the file "
    "gives one, the capacity past which more is of little use.",
)
@option("--policy", type=options.POLICY, help="If neither this nor the file gives one, the best.")
@option(
    "--config",
    type=click.Path(path_type=Path),
    help="The proxy's configuration file, whose routes and limits are applied.",
)
@options.seed
@options.limit
@options.jobs
@options.as_json
@report.html
@reading
def command(
    reader: Reader,
    sources: tuple[str, ...],
    capacity: str | None,
    policy: PolicySpec | None,
    config: Path | None,
    seed: int,
    limit: int | None,
    jobs: int | None,
    as_json: bool,
    html: Path | None,
) -> None:
    """Say from access logs what the cache would do, and which settings would do better."""
    settings = load_settings(config)
    trace, in_file = reader.joined(sources, limit), settings.file.options
    room = in_file.get("capacity") if capacity is None else trace.capacity(capacity)
    if room is not None:
        trace.check_sizes_for(room)
    policy = policy or in_file.get("policy")
    with console.progress() as progress:
        question = Question(trace, settings, config is not None, room, policy, seed)
        verdict = advise(question, jobs, progress)
    blocks = advice.blocks(verdict)
    if as_json:
        console.print_json(advice.as_json(verdict) | {"skipped_by_cause": dict(trace.skipped)})
    else:
        click.echo("\n\n".join(filter(None, map(_as_text, blocks))))
    if html is not None:
        console.save(html, render_page("parsicache advise", report.command_line(), blocks, [trace]))


def _as_text(block: Block) -> str:
    """Empty for a chart."""
    if isinstance(block, str):
        return textwrap.fill(printable(block), WIDTH, break_on_hyphens=False)
    if isinstance(block, Lines):
        return f"{block.title}\n\n{block.text}"
    if isinstance(block, Table) and not block.rows:
        notes = (
            textwrap.fill(f"- {printable(note)}", WIDTH, subsequent_indent="  ")
            for note in block.notes
        )
        return "\n".join([block.title, "", *notes])
    return block.as_text() if isinstance(block, Table) else ""
