"""Many runs, on all cores."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from loadgen.simulation.analysis import Analyst
from loadgen.simulation.result import Result, Yardstick, result_of, yardstick
from loadgen.simulation.simulator import Setup, Simulation, Tally
from loadgen.traces.trace import Trace
from policies.capacity import Capacity

Progress = Callable[[str, int, int], None]
"""Called with what is being done, how much of it is, and how much there is."""

PARALLEL_FROM = 400_000
"""Requests in all, below which starting processes costs more than it saves."""


@dataclass(frozen=True)
class Run:
    trace: Trace
    setup: Setup
    analyze: bool = False


@dataclass(frozen=True)
class _Job:
    trace: int
    capacity: Capacity
    setup: Setup | None
    """None for the yardstick."""
    analyze: bool = False


_traces: list[Trace] = []


def sweep(
    runs: Sequence[Run], jobs: int | None = None, progress: Progress | None = None
) -> list[Result]:
    """One result for each run, in order. Every combination is checked before any is run."""
    for run in {(run.trace, replace(run.setup, seed=0)): run for run in runs}.values():
        run.setup.build(run.trace.head(1))
    traces = list(dict.fromkeys(run.trace for run in runs))
    own = [
        _Job(traces.index(run.trace), run.setup.capacity, run.setup, run.analyze) for run in runs
    ]
    work = list(dict.fromkeys([*(_Job(job.trace, job.capacity, None) for job in own), *own]))
    tallies: dict[_Job, Tally] = {}
    yardsticks: dict[tuple[int, Capacity], Yardstick] = {}
    for done, (place, found) in enumerate(_perform_all(traces, work, jobs or _cores()), 1):
        if isinstance(found, Yardstick):
            yardsticks[work[place].trace, work[place].capacity] = found
        else:
            tallies[work[place]] = found
        if progress is not None:
            progress("simulating", done, len(work))
    return [
        result_of(run.trace, run.setup, tallies[job], yardsticks[job.trace, job.capacity])
        for run, job in zip(runs, own, strict=True)
    ]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _perform_all(
    traces: list[Trace], work: list[_Job], jobs: int
) -> Iterator[tuple[int, Tally | Yardstick]]:
    if jobs == 1 or sum(len(traces[job.trace]) for job in work) < PARALLEL_FROM:
        yield from ((place, _perform(traces[job.trace], job)) for place, job in enumerate(work))
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with context.Pool(min(jobs, len(work)), _start_worker, (traces,)) as pool:
        yield from pool.imap_unordered(_perform_in_worker, enumerate(work))


def _start_worker(traces: list[Trace]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool.
    _traces[:] = traces


def _perform_in_worker(numbered: tuple[int, _Job]) -> tuple[int, Tally | Yardstick]:
    place, job = numbered
    return place, _perform(_traces[job.trace], job)


def _perform(trace: Trace, job: _Job) -> Tally | Yardstick:
    if job.setup is None:
        return yardstick(trace, job.capacity)
    if not job.analyze:
        return Simulation(trace, job.setup).run()
    analyst = Analyst(trace.keys)
    simulation = Simulation(trace, job.setup, analyst.on_query)
    return replace(simulation.run(), analysis=analyst.conclude(simulation.cache))
