from datetime import timedelta
from pathlib import Path

import click

from loadgen.reports.tables import printable
from loadgen.traces.convert import WRITERS, format_for, write_trace
from loadgen.traces.info import describe
from parsicache.cli import console, options
from parsicache.cli.options import option
from parsicache.cli.traces import Reader, reading
from policies.capacity import readable_size
from policies.errors import InputError


@click.group("trace")
def command() -> None:
    """Look at a trace, or convert it."""


@command.command()
@click.argument("source", metavar="TRACE")
@option("--capacity", help="Warn if all of the trace fits in this.  [default: 500, the demo's]")
@options.limit
@options.as_json
@reading
def info(
    source: str, capacity: str | None, limit: int | None, as_json: bool, reader: Reader
) -> None:
    """Count a trace's requests, keys, bytes and time."""
    trace = reader.one(source, limit)
    facts, room = describe(trace), trace.capacity(capacity or "500")
    trace.check_sizes_for(room)
    needed = facts["footprint_bytes"] if room.in_bytes else facts["distinct"]
    if needed <= room.amount:
        console.remark(
            f"warning: at capacity {room} this trace is trivial: it all fits, so none is evicted"
        )
    if as_json:
        console.print_json(facts)
        return
    size, span = facts["footprint_bytes"], facts["span_seconds"]
    dates = f" ({facts['start']} to {facts['end']})"
    lines = {
        "trace": printable(trace.name),
        "format": trace.format,
        "requests": f"{len(trace):,}",
        "distinct keys": f"{facts['distinct']:,}",
        "skipped rows": f"{facts['skipped']:,}",
        "one-hit share": f"{facts['one_hit_share']:.1%} of the keys are requested once",
        "footprint": f"{facts['distinct']:,} objects"
        + ("" if size is None else f", {readable_size(size)}"),
        "time span": "no times"
        if span is None
        else f"{timedelta(seconds=round(span))}" + dates * bool(facts["start"]),
    }
    click.echo("\n".join(f"{name:15}{value}" for name, value in lines.items()))


@command.command()
@click.argument("source", metavar="TRACE")
@click.argument("out")
@option(
    "--to",
    type=click.Choice(list(WRITERS), case_sensitive=False),
    help="Told from OUT's ending if not given: .txt, .csv or .bin.",
)
@options.limit
@reading
def convert(source: str, out: str, to: str | None, limit: int | None, reader: Reader) -> None:
    """Write a trace as keys, CSV or oracleGeneral. OUT may end in .gz, .xz or .zst, or be -."""
    to = to or format_for(out)
    if "-" not in (source, out) and Path(source).resolve() == Path(out).resolve():
        raise InputError(f"{out} is the trace itself; write to another file")
    trace = reader.one(source, limit)
    write_trace(trace, out, to)
    console.remark(f"wrote {len(trace):,} requests to {out} as {to}")
