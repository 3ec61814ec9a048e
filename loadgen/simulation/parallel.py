"""Independent jobs on all cores, with one large input that they share."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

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
    with context.Pool(processes, _start_worker, (perform, shared)) as pool:
        yield from pool.imap_unordered(_perform_in_worker, enumerate(work))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _start_worker(perform: object, shared: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool.
    _in_worker[:] = perform, shared


def _perform_in_worker(numbered: tuple[int, Any]) -> tuple[int, Any]:
    (perform, shared), (place, job) = _in_worker, numbered
    return place, perform(shared, job)
