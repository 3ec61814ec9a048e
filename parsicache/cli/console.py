"""Results go to standard output; progress and remarks go to standard error."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import click
from rich import progress as rich
from rich.console import Console

from loadgen.files import writing
from loadgen.reports.tables import Table, printable

DRAW_INTERVAL = 0.1
LOG_INTERVAL = 5.0

Progress = Callable[[str, int, int | None], None]


def remark(text: str) -> None:
    click.echo(printable(text), err=True)


def save(path: Path, content: bytes) -> None:
    with writing(path) as file:
        file.write(content)
    remark(f"wrote {path}")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def print_tables(tables: Iterable[Table]) -> None:
    click.echo("\n\n".join(table.as_text() for table in tables))


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """A bar on a terminal; elsewhere, a line every few seconds.

    What a plug-in prints meanwhile goes to standard error, and leaves the results clean.
    """
    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TimeRemainingColumn(),
    )
    terminal = sys.stderr.isatty()
    # No refreshing thread: a sweep forks.
    bar = rich.Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
    task, shown = bar.add_task("", total=None), time.monotonic()

    def show(label: str, done: int, total: int | None) -> None:
        nonlocal shown
        if time.monotonic() - shown < (DRAW_INTERVAL if terminal else LOG_INTERVAL):
            return
        shown, text = time.monotonic(), f"{label}: {done:,}" + (f" of {total:,}" if total else "")
        if terminal:
            bar.update(task, description=printable(text), completed=done, total=total, refresh=True)
        else:
            remark(text)

    with bar if terminal else contextlib.nullcontext(), contextlib.redirect_stdout(sys.stderr):
        yield show
