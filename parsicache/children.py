"""Our own services as child processes.

They are started with `Popen`, and not by the event loop: when descriptors are short, uvloop leaks
those that it did get, at every attempt.
"""

import asyncio
import contextlib
import logging
import os
import sys
from collections.abc import AsyncIterator, Mapping
from subprocess import PIPE, Popen
from typing import IO

from policies import kernels
from policies.errors import InputError

log = logging.getLogger(__name__)

FIRST_START_TIMEOUT, RESTART_TIMEOUT = 600.0, 30.0
"""A first start may have a long trace to read."""
STOP_TIMEOUT = 5.0
RESTART_DELAY = 1.0
EXIT_POLL = 0.01
MAX_LINE = 2**16
_FAILURE = "parsicache: "


class Child:
    """Settings travel in the environment, where other users cannot read a password."""

    def __init__(self, command: str, settings: Mapping[str, object]) -> None:
        self._command = command
        self._settings = dict(settings)
        self._process: Popen[bytes] | None = None
        self._readers: list[asyncio.Task[None]] = []
        self._failure = ""
        self.urls: list[str] = []

    async def __aenter__(self) -> "Child":
        try:
            await self._start(self._settings, FIRST_START_TIMEOUT)
        except BaseException:
            await self._stop()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stop()

    async def keep_alive(self) -> None:
        """Start it again, on the same port, whenever it ends."""
        self._settings["listen"] = self.urls[0].removeprefix("http://")
        while self._process is not None:
            status = await self._ended(self._process)
            log.warning("the %s ended with status %d; restarting it", self._command, status)
            await self._restart()

    async def _restart(self) -> None:
        """It tries until it succeeds, whatever goes wrong."""
        settings, last_problem = self._settings, ""
        while True:
            try:
                await self._stop()
                await asyncio.sleep(RESTART_DELAY)
                await self._start(settings, RESTART_TIMEOUT)
                return
            except Exception as error:
                problem = str(error) or type(error).__name__
            if settings.get("state") and "--state" in problem:
                # The file is left as it is, and is tried again at the next restart.
                settings = settings | {"state": None}
                log.warning("the %s goes on without its saved model: %s", self._command, problem)
            elif problem != last_problem:
                log.warning("%s; trying again", problem)
            last_problem = problem

    async def _start(self, settings: Mapping[str, object], timeout: float) -> None:
        """Raises InputError. `_stop` must follow, whether it succeeds or not."""
        self._failure = ""
        self._process = process = self._spawn(settings)
        assert process.stdout is not None and process.stderr is not None
        urls: asyncio.Future[list[str]] = asyncio.get_running_loop().create_future()
        jobs = _watch_for_urls(process.stdout, urls), self._relay_log(process.stderr)
        self._readers = [asyncio.create_task(job) for job in jobs]
        await asyncio.wait([urls], timeout=timeout)
        if not urls.done():
            process.kill()
            raise InputError(f"the {self._command} did not start within {timeout:g} s")
        if not urls.result():
            await self._stop()  # Its last words are read by then.
            raise InputError(self._failure or f"the {self._command} did not start")
        self.urls = urls.result()

    def _spawn(self, settings: Mapping[str, object]) -> Popen[bytes]:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("PARSICACHE_")}
        for name, value in {"kernels": os.environ.get(kernels.SWITCH), **settings}.items():
            if value is not None:
                environment[f"PARSICACHE_{name.upper()}"] = str(value)
        # -P: a `proxy.py` in the user's directory must not shadow our package.
        arguments = (sys.executable, "-P", "-m", "parsicache", self._command, "--supervised")
        try:
            return Popen(
                arguments,
                stdin=PIPE,
                stdout=PIPE,
                stderr=PIPE,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot start the {self._command}: {cause}") from error

    async def _stop(self) -> None:
        """Leave no process and no open pipe."""
        if (process := self._process) is None:
            return
        assert process.stdin and process.stdout and process.stderr
        for end in (process.stdin.close, process.kill):
            end()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._ended(process), STOP_TIMEOUT)
        for reader in self._readers:
            reader.cancel()
        await asyncio.gather(*self._readers, return_exceptions=True)
        process.stdout.close()
        process.stderr.close()
        self._process = None

    async def _ended(self, process: Popen[bytes]) -> int:
        """Its status, once its output has been read to the end."""
        await asyncio.wait(self._readers)
        while (status := process.poll()) is None:
            await asyncio.sleep(EXIT_POLL)
        return status

    async def _relay_log(self, pipe: IO[bytes]) -> None:
        async for line in _lines(pipe):
            if line.startswith(_FAILURE):
                self._failure = line.removeprefix(_FAILURE).strip()
                continue
            # Were we to stop reading, the child would block on its next lines.
            with contextlib.suppress(Exception):
                sys.stderr.write(line)


async def _watch_for_urls(pipe: IO[bytes], urls: asyncio.Future[list[str]]) -> None:
    """`urls` is empty if the output ends without any."""
    async for line in _lines(pipe):
        if line.startswith("http://") and not urls.done():
            urls.set_result(line.split())
    if not urls.done():
        urls.set_result([])


async def _lines(pipe: IO[bytes]) -> AsyncIterator[str]:
    """A line that is too long to hold comes in pieces."""
    rest = b""
    while data := await _read(pipe.fileno()):
        *lines, rest = (rest + data).split(b"\n")
        if len(rest) > MAX_LINE:
            lines, rest = [*lines, rest], b""
        for line in lines:
            yield line.decode(errors="replace") + "\n"
    if rest:
        yield rest.decode(errors="replace") + "\n"


async def _read(descriptor: int) -> bytes:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(descriptor)
    return os.read(descriptor, MAX_LINE)
