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
from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Progress, Run
from loadgen.traces.trace import Trace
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
    traces: Sequence[Trace] = (),
) -> None:
    """Write `lead`, and then the charts of the runs. `traces` are any others that it rests on."""
    advice: list[Block] = []
    grounds: list[Block] = []
    with console.progress() as progress:
        charts = compare(runs, results, jobs, progress)
        first_runs = {run.trace: run.setup for run in reversed(runs) if run.trace.log}
        for trace, setup in reversed(first_runs.items()):
            for block in _advice_on(trace, setup, jobs, progress):
                (advice if isinstance(block, str) else grounds).append(block)
    for sentence in advice:
        console.remark(str(sentence))
    title, advice = f"parsicache {click.get_current_context().info_name}", advice + grounds
    blocks = [*advice, *_introduced(lead, advice, runs), *charts]
    histories = filter(None, (run.conditions.history for run in runs))
    used = dict.fromkeys([*traces, *(run.trace for run in runs), *histories])
    console.save(path, render_page(title, command_line(), blocks, used))


def _advice_on(trace: Trace, setup: Setup, jobs: int | None, progress: Progress) -> Sequence[Block]:
    # Imported here, so that simulating neither waits for the `proxy` package nor depends on it.
    from parsicache.advice.report import blocks
    from parsicache.advice.verdict import Question, advise
    from parsicache.cli.config import load_settings

    question = Question(trace, load_settings(None), False, setup.capacity, None, setup.seed)
    return blocks(advise(question, jobs, progress))


def _introduced(lead: Sequence[Block], advice: Sequence[Block], runs: Sequence[Run]) -> list[Block]:
    lasting = " and as never expiring" * all(run.conditions.ttl is None for run in runs)
    caveat = f"From here on, every GET in the log is taken as cacheable{lasting}."
    return [*[caveat] * bool(advice), *lead]


def command_line() -> str:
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
