"""Loading the traces that a command names, and the options that say how."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import click

from loadgen.traces.citibike_download import CREDIT
from loadgen.traces.load import load_each, load_joined, load_one
from loadgen.traces.options import CHOICES, CITIBIKE_URL, FORMATS, ReadOptions
from loadgen.traces.trace import Trace
from parsicache.cli import console
from parsicache.cli.options import URL, Parsed, option


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


OPTIONS = (
    option(
        "--format",
        type=click.Choice(FORMATS, case_sensitive=False),
        help="Told from the content if not given.",
    ),
    option(
        "--order",
        type=click.Choice(CHOICES["order"]),
        help="By time for Citi Bike and with --time-column; otherwise the file's.",
    ),
    option("--month", help="One month of a yearly Citi Bike archive: 2018-08, or 8."),
    option("--member", help="One file of a zip."),
    option("--log-format", help="An nginx log_format or an Apache LogFormat, for other logs."),
    option(
        "--key-column",
        help="A table's keys, by name or by number from 1. In JSON, a field's path: request.uri.",
    ),
    option("--size-column", help="Likewise, the sizes in bytes."),
    option("--time-column", help="Likewise, the times."),
    option("--header-row", type=click.IntRange(min=0), help="The header's line; 0 for none."),
    option(
        "--delimiter",
        type=Parsed("mark", _delimiter),
        help="What separates a table's fields: a mark, `tab` or `space`.",
    ),
    option(
        "--decimal-mark",
        type=click.Choice(CHOICES["decimal_mark"]),
        help="In sizes. A comma if semicolons separate fields.",
    ),
    option(
        "--date-order", type=click.Choice(CHOICES["date_order"]), help="For dates such as 1/2/2015."
    ),
    option("--encoding", help="A text file's encoding, such as cp1251."),
    option(
        "--citibike-url",
        type=URL,
        default=CITIBIKE_URL,
        help="The bucket that citibike: traces come from.",
    ),
    option(
        "--cache-dir",
        type=click.Path(file_okay=False, path_type=Path),
        help="Where they are kept. The user's cache directory if not given.",
    ),
)


@dataclass(frozen=True)
class Reader:
    options: ReadOptions

    def one(self, source: str, limit: int | None = None) -> Trace:
        with console.progress() as show:
            trace = load_one(source, replace(self.options, progress=show), limit)
        _speak_of([trace])
        return trace

    def joined(self, sources: Sequence[str], limit: int | None) -> Trace:
        with console.progress() as show:
            trace = load_joined(sources, replace(self.options, progress=show), limit)
        _speak_of([trace])
        return trace

    def each(
        self, sources: Iterable[str], limit: int | None, split_archives: bool = False
    ) -> list[Trace]:
        with console.progress() as show:
            options = replace(self.options, progress=show)
            traces = [
                trace
                for source in dict.fromkeys(sources)
                for trace in load_each(source, options, limit, split_archives)
            ]
        _speak_of(traces)
        return traces


def reading(command: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a command the options above, gathered into its argument `reader`."""

    @functools.wraps(command)
    def gathered(**settings: Any) -> Any:
        names = [field.name for field in fields(ReadOptions) if field.name in settings]
        options = ReadOptions(**{name: settings.pop(name) for name in names})
        return command(reader=Reader(options), **settings)

    return functools.reduce(lambda inner, add: add(inner), reversed(OPTIONS), gathered)


def _speak_of(traces: list[Trace]) -> None:
    if any(trace.name.startswith("citibike:") for trace in traces):
        console.remark(CREDIT)
    for trace in traces:
        for cause, count in trace.skipped.items():
            console.remark(f"{trace.name}: skipped {count:,} row{'s' * (count != 1)}: {cause}")
        for note in trace.notes:
            console.remark(f"{trace.name}: {note}")
