"""Independent jobs on all cores, with one large input that they share."""

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.pool import IMapIterator
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from policies.errors import InputError

Shared = TypeVar("Shared")
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

PARALLEL_FROM = 400_000
"""Requests in all, below which starting processes costs more than it saves."""

_in_worker: list[Any] = []


def perform_all(
    perform: Callable[[Shared, Job], Outcome],
    shared: Shared,
    work: Sequence[Job],
    requests: int,
    jobs: int | None,
) -> Iterator[tuple[int, Outcome]]:
    """Each outcome with its job's place, as they finish. `jobs` is None for all cores."""
    processes = min(jobs or _cores(), len(work))
    if processes <= 1 or requests < PARALLEL_FROM:
        yield from ((place, perform(shared, job)) for place, job in enumerate(work))
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    others = set(multiprocessing.active_children())
    with context.Pool(processes, _start_worker, (perform, shared)) as pool:
        workers = set(multiprocessing.active_children()) - others
        outcomes = pool.imap_unordered(_perform_in_worker, enumerate(work))
        for _ in work:
            yield _next_outcome(outcomes, workers)


def _next_outcome(outcomes: "IMapIterator[Outcome]", workers: set[BaseProcess]) -> Outcome:
    """Wait for it. A pool alone would wait for ever for the job of a worker that has died."""
    while True:
        with contextlib.suppress(multiprocessing.TimeoutError):
            return outcomes.next(timeout=1)
        if ended := [each.exitcode for each in workers if each.exitcode is not None]:
            raise InputError(
                f"a simulation's process ended with status {ended[0]}: a plug-in has crashed it, "
                "or memory ran out, which a lower --jobs may mend"
            )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _start_worker(perform: object, shared: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool.
    _in_worker[:] = perform, shared


def _perform_in_worker(numbered: tuple[int, Any]) -> tuple[int, Any]:
    (perform, shared), (place, job) = _in_worker, numbered
    return place, perform(shared, job)
