"""`--html`."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from loadgen.reports.comparison import compare
from loadgen.reports.page import Block, render_page
from loadgen.simulation.result import Result
from loadgen.simulation.sweep import Run
from parsicache.cli import console
from parsicache.cli.options import ENV_PREFIX, option

html = option(
    "--html",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write a self-contained report.",
)


def write_report(
    path: Path,
    lead: Sequence[Block],
    runs: Sequence[Run],
    results: Sequence[Result],
    jobs: int | None = None,
) -> None:
    """`lead` comes before the charts of the runs."""
    with console.progress() as progress:
        advice, charts = compare(runs, results, jobs, progress)
    for sentence in advice:
        console.remark(str(sentence))
    title = f"parsicache {click.get_current_context().info_name}"
    console.save(path, render_page(title, _command_line(), [*advice, *lead, *charts]))


def _command_line() -> str:
    """With the variables that it read, and without the password of a URL."""
    names = [str(each.envvar) for each in click.get_current_context().command.params]
    variables = [
        f"{name}={shlex.quote(os.environ[name])}"
        for name in names
        if name.startswith(ENV_PREFIX) and os.environ.get(name)
    ]
    words = [
        re.sub(r"://.*@", "://***@", word)
        for word in (*variables, "parsicache", *map(shlex.quote, sys.argv[1:]))
    ]
    return " ".join(words)
