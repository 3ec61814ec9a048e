import asyncio

import click
import uvloop

from loadgen.replay import Replay, ReplayOptions, Report
from loadgen.tables import printable
from loadgen.traces.trace import Trace
from parsicache.cli import console, options
from parsicache.cli.options import option
from parsicache.cli.traces import read_trace
from parsicache.serving import Lifetime


@click.command("replay")
@click.argument("source", metavar="TRACE")
@option("--target", type=options.URL, required=True, help="The cache to send it to.")
@option(
    "--concurrency", type=click.IntRange(1, 10_000), default=1, help="Requests in flight at once."
)
@option("--rate", type=options.POSITIVE, help="Requests a second. Without it, as fast as it goes.")
@option("--loop", is_flag=True, help="Start over at the end, until interrupted.")
@option("--timeout", type=options.TIMEOUT, default="30s", help="A slower request is an error.")
@options.limit
@options.as_json
def command(
    source: str,
    target: str,
    concurrency: int,
    rate: float | None,
    loop: bool,
    timeout: float,
    limit: int | None,
    as_json: bool,
) -> int:
    """Send a trace over HTTP and check every answer. Exits 1 if any was wrong."""
    trace = read_trace(source, limit)

    async def run() -> Report:
        return await watch(
            trace, target, ReplayOptions(concurrency, rate, loop, timeout), Lifetime()
        )

    report = uvloop.run(run())
    if as_json:
        console.print_json(report.as_dict())
    else:
        click.echo(summary(report))
    return exit_status(report)


async def watch(trace: Trace, target: str, how: ReplayOptions, lifetime: Lifetime) -> Report:
    """Replay with a progress bar, until the end of the trace or of the lifetime."""
    replay = Replay(trace, target, how)
    task = asyncio.create_task(replay.run())
    with console.progress(f"replaying {trace.name}") as progress:
        while not task.done() and not lifetime.over.is_set():
            await asyncio.wait([task], timeout=0.1)
            progress(replay.report.requests, None if how.loop else len(trace))
    if task.cancel():
        replay.report.interrupted = True
        await asyncio.wait([task])
    else:
        task.result()
    return replay.report


def exit_status(report: Report) -> int:
    return 130 if report.interrupted else int(bool(report.errors))


def summary(report: Report) -> str:
    figures = report.as_dict()
    causes = ", ".join(f"{count:,} {cause}" for cause, count in report.errors.most_common())
    latency = ", ".join(f"{name} {ms:.2f}" for name, ms in figures["latency_ms"].items())
    lines = [
        f"{report.requests:,} requests in {report.seconds:.1f} s "
        f"({figures['requests_per_second']:,.0f} a second)" + ", interrupted" * report.interrupted,
        f"{report.hits:,} hits, {report.misses:,} misses, {report.errors.total():,} errors"
        + (f" ({causes})" if causes else ""),
        f"latency in ms: {latency}",
    ]
    return "\n".join([printable(f"{report.trace}: {lines[0]}"), *lines[1:]])
