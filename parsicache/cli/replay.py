import asyncio
import re
from collections.abc import Sequence
from typing import Any

import click
import uvloop

from loadgen.replay.experiment import begin_experiment
from loadgen.replay.replay import OPEN_LOOP_LIMIT, Replay, ReplayOptions, Report
from loadgen.reports.tables import printable
from parsicache.cli import console, options
from parsicache.cli.options import option
from parsicache.cli.traces import Reader, reading
from parsicache.serving import Lifetime
from policies.errors import InputError
from policies.version import __version__


def _header(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"([\w!#$%&'*+.^`|~-]+):[ \t]*([^\x00-\x1f\x7f]*)", text, re.ASCII)
    if match is None:
        raise InputError(f"{text!r} is not a field such as 'Accept-Encoding: gzip'")
    return match[1], match[2]


class _Headers(options.Parsed):
    envvar_list_splitter = "\n"


INTERRUPTED = 130
"""The exit status after Ctrl-C."""


@click.command("replay")
@click.argument("source", metavar="TRACE")
@option("--target", type=options.URL, required=True, help="The cache to send it to.")
@option(
    "--concurrency",
    type=click.IntRange(1, 10_000),
    help=f"Requests in flight at most.  [default: 1; {OPEN_LOOP_LIMIT} if paced]",
)
@option("--rate", type=options.POSITIVE, help="Send this many requests a second, answered or not.")
@option("--speed", type=options.POSITIVE, help="Follow the trace's times, this many times faster.")
@option("--loop", is_flag=True, help="Start over at the end, until interrupted.")
@option(
    "--header",
    "headers",
    type=_Headers("field", _header),
    multiple=True,
    help="'Name: value', sent with every request. May be repeated.",
)
@option("--any-origin", is_flag=True, help="Accept bodies that are not the demo origin's.")
@option("--timeout", type=options.TIMEOUT, default="30s", help="A slower request is an error.")
@option(
    "--experiment",
    "admins",
    type=options.URL.several(),
    help="The admin port of the proxy, or of each. Before the replay, it empties its cache and "
    "starts anew, and its model gets ready and the trace's times. It needs --allow-experiments.",
)
@option("--admin-token", type=options.TOKEN, help="The token that the admin port requires.")
@option("--default-rate", type=options.POSITIVE, hidden=True)  # For compose, which cannot choose.
@options.limit
@options.as_json
@reading
def command(
    reader: Reader,
    source: str,
    target: str,
    admins: list[str] | None,
    admin_token: str | None,
    default_rate: float | None,
    limit: int | None,
    as_json: bool,
    **how: Any,
) -> int:
    """Send a trace over HTTP and check every answer. Exits 1 if any was wrong."""
    trace = reader.one(source, limit)
    if how["rate"] is None and how["speed"] is None:
        how["rate"] = default_rate
    replay = Replay(trace, target, ReplayOptions(**how))

    async def run() -> Report:
        return await watch(replay, Lifetime(), admins or (), admin_token)

    report = uvloop.run(run())
    if report.unlabelled and not report.hits:
        console.remark("responses without Cache-Status, X-Cache or Age were counted as misses")
    if as_json:
        source_of_figures = {"version": __version__, "trace_checksum": trace.checksum}
        console.print_json(report.as_dict() | source_of_figures)
    else:
        click.echo(summary(report))
    return exit_status(report)


async def watch(
    replay: Replay, lifetime: Lifetime, admins: Sequence[str], token: str | None = None
) -> Report:
    """Replay with a progress bar, until the end of the trace or of the lifetime.

    The proxies with these admin ports begin an experiment first.
    """
    trace, how = replay.trace, replay.options
    # A proxy finds a request's time by counting, so it must get all of them.
    timed = trace if len(admins) == 1 else None
    for admin in admins:
        if not await lifetime.outlasts(begin_experiment(admin, token, timed, console.remark)):
            replay.report.interrupted = True
            return replay.report
    task = asyncio.create_task(replay.run())
    with console.progress() as progress:
        while not task.done() and not lifetime.over.is_set():
            await asyncio.wait([task], timeout=0.1)
            progress(
                f"replaying {trace.name}", replay.report.requests, None if how.loop else len(trace)
            )
    if task.cancel():
        replay.report.interrupted = True
        await asyncio.wait([task])
    else:
        task.result()
    return replay.report


def exit_status(report: Report) -> int:
    return INTERRUPTED if report.interrupted else int(bool(report.errors))


def summary(report: Report) -> str:
    figures = report.as_dict()
    causes = ", ".join(f"{count:,} {cause}" for cause, count in report.errors.most_common())
    latency = ", ".join(f"{name} {ms:.2f}" for name, ms in figures["latency_ms"].items())
    statuses = ", ".join(f"{count:,} × {status}" for status, count in figures["statuses"].items())
    lines = [
        f"{report.requests:,} requests in {report.seconds:.1f} s "
        f"({figures['requests_per_second']:,.0f} a second)" + ", interrupted" * report.interrupted,
        f"{report.hits:,} hits, {report.misses:,} misses, {report.errors.total():,} errors"
        + (f" ({causes})" if causes else ""),
        f"latency in ms: {latency}",
        *[f"statuses: {statuses}"] * bool(report.statuses.keys() - {200}),
    ]
    return "\n".join([printable(f"{report.trace}: {lines[0]}"), *lines[1:]])
