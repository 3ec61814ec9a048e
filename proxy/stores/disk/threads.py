"""The threads that wait for the disk, so that the event loop never does.

They are daemons, unlike those of `concurrent.futures`: a disk that hangs must not keep the process
from ending.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_Job = tuple[asyncio.Future[Any], Callable[..., Any], tuple[Any, ...]]


class Threads:
    def __init__(self, most: int) -> None:
        """They are started as they are needed. With one, jobs run in order."""
        self._most = most
        self._started = self._unfinished = 0
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._loop: asyncio.AbstractEventLoop

    def run(self, work: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """The job runs even if its future is cancelled."""
        self._unfinished += 1
        if self._started < min(self._unfinished, self._most):
            self._started += 1
            self._loop = asyncio.get_running_loop()
            threading.Thread(target=self._serve, name="disk", daemon=True).start()
        outcome: asyncio.Future[T] = self._loop.create_future()
        self._jobs.put((outcome, work, arguments))
        return outcome

    def close(self) -> None:
        for _ in range(self._started):
            self._jobs.put(None)
        self._started = 0

    def _serve(self) -> None:
        while self._do(self._jobs.get()):
            pass

    def _do(self, job: _Job | None) -> bool:
        if job is None:
            return False
        outcome, work, arguments = job
        result = failure = None
        try:
            result = work(*arguments)
        except Exception as error:
            failure = error
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._finish, outcome, result, failure)
        return True

    def _finish(self, outcome: asyncio.Future[Any], result: Any, error: Exception | None) -> None:
        self._unfinished -= 1
        if outcome.done():
            return
        if error is None:
            outcome.set_result(result)
        else:
            outcome.set_exception(error)
