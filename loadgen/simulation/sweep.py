"""Many runs, on all cores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from loadgen.simulation.analysis import Analyst
from loadgen.simulation.conditions import PLAIN, Conditions
from loadgen.simulation.libcachesim import Libcachesim, run_in_libcachesim
from loadgen.simulation.parallel import perform_all
from loadgen.simulation.result import Result, result_of
from loadgen.simulation.simulator import Setup, Simulation, Tally
from loadgen.simulation.yardstick import Yardstick, yardstick
from loadgen.traces.trace import Trace
from policies.capacity import Capacity

Progress = Callable[[str, int, int], None]
"""Called with what is being done, how much of it is, and how much there is."""


@dataclass(frozen=True)
class Run:
    trace: Trace
    setup: Setup
    analyze: bool = False
    conditions: Conditions = PLAIN


@dataclass(frozen=True)
class _Job:
    trace: int
    """The place of the trace and its conditions among those of the sweep."""
    capacity: Capacity
    setup: Setup | None
    """None for the yardstick."""
    analyze: bool = False


def sweep(
    runs: Sequence[Run], jobs: int | None = None, progress: Progress | None = None
) -> list[Result]:
    """One result for each run, in order. Every combination is checked before any is run."""
    for run in {(run.trace, replace(run.setup, seed=0)): run for run in runs}.values():
        if issubclass(run.setup.policy.factory, Libcachesim):
            run.trace.check_sizes_for(run.setup.capacity)
        else:
            run.setup.check(run.trace)
    traces = list(dict.fromkeys((run.trace, run.conditions) for run in runs))
    own = [
        _Job(traces.index((run.trace, run.conditions)), run.setup.capacity, run.setup, run.analyze)
        for run in runs
    ]
    work = list(dict.fromkeys([*(_Job(job.trace, job.capacity, None) for job in own), *own]))
    tallies: dict[_Job, Tally] = {}
    yardsticks: dict[tuple[int, Capacity], Yardstick] = {}
    requests = sum(len(traces[job.trace][0]) for job in work)
    for done, (place, found) in enumerate(perform_all(_perform, traces, work, requests, jobs), 1):
        if isinstance(found, Yardstick):
            yardsticks[work[place].trace, work[place].capacity] = found
        else:
            tallies[work[place]] = found
        if progress is not None:
            progress("simulating", done, len(work))
    return [
        result_of(
            run.trace, run.setup, run.conditions, tallies[job], yardsticks[job.trace, job.capacity]
        )
        for run, job in zip(runs, own, strict=True)
    ]


def _perform(traces: list[tuple[Trace, Conditions]], job: _Job) -> Tally | Yardstick:
    trace, conditions = traces[job.trace]
    if job.setup is None:
        return yardstick(trace, job.capacity, conditions)
    if issubclass(job.setup.policy.factory, Libcachesim):
        return run_in_libcachesim(trace, job.setup, conditions)
    if not job.analyze:
        return Simulation(trace, job.setup, None, conditions).counted()
    analyst = Analyst(trace.keys)
    simulation = Simulation(trace, job.setup, analyst.on_query, conditions)
    return replace(simulation.counted(), analysis=analyst.conclude(simulation.cache))
