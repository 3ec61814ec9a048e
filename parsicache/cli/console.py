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
from loadgen.tables import Table, printable

LOG_INTERVAL = 5.0

Progress = Callable[[int, int | None], None]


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
def progress(label: str) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere, a line every few seconds."""
    if not sys.stderr.isatty():
        yield _lines(label)
        return
    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeRemainingColumn(),
    )
    # No refreshing thread: a sweep forks.
    with rich.Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False
    ) as bar:
        task, drawn = bar.add_task(printable(label), total=None), 0.0

        def draw(done: int, total: int | None) -> None:
            nonlocal drawn
            if time.monotonic() - drawn > 0.1:
                drawn = time.monotonic()
                bar.update(task, completed=done, total=total, refresh=True)

        yield draw


def _lines(label: str) -> Progress:
    written = time.monotonic()

    def write(done: int, total: int | None) -> None:
        nonlocal written
        if time.monotonic() - written > LOG_INTERVAL:
            written = time.monotonic()
            remark(f"{label}: {done:,}" + (f" of {total:,}" if total else ""))

    return write
