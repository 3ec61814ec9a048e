"""Our own services as child processes."""

import asyncio
import contextlib
import logging
import os
import sys
from collections.abc import Mapping
from subprocess import PIPE

from policies.errors import InputError

log = logging.getLogger(__name__)

STOP_TIMEOUT = 5.0
RESTART_DELAY = 1.0
_FAILURE = "parsicache: "


class Child:
    """Settings travel in the environment, where other users cannot read a password."""

    def __init__(self, command: str, settings: Mapping[str, object]) -> None:
        self._command = command
        self._settings = dict(settings)
        self._process: asyncio.subprocess.Process | None = None
        self._failure = ""
        self.urls: list[str] = []

    async def __aenter__(self) -> "Child":
        try:
            await self._start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        if (process := self._process) is None:
            return
        assert process.stdin is not None
        process.stdin.close()
        try:
            await asyncio.wait_for(process.wait(), STOP_TIMEOUT)
        except TimeoutError:
            process.kill()
            await process.wait()
        await self._relay

    async def keep_alive(self) -> None:
        """Start it again, on the same port, whenever it ends."""
        self._settings["listen"] = self.urls[0].removeprefix("http://")
        while self._process is not None:
            status = await self._process.wait()
            log.warning("the %s ended with status %d; restarting it", self._command, status)
            await asyncio.sleep(RESTART_DELAY)
            try:
                await self._start()
            except InputError as error:
                log.warning("%s", error)

    async def _start(self) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("PARSICACHE_")}
        for name, value in self._settings.items():
            if value is not None:
                environment[f"PARSICACHE_{name.upper()}"] = str(value)
        # -P: a `proxy.py` in the user's directory must not shadow our package.
        arguments = (sys.executable, "-P", "-m", "parsicache", self._command, "--supervised")
        self._process = process = await asyncio.create_subprocess_exec(
            *arguments,
            stdin=PIPE,
            stdout=PIPE,
            stderr=PIPE,
            env=environment,
            start_new_session=True,
        )
        assert process.stdout is not None and process.stderr is not None
        self._relay = asyncio.create_task(self._relay_log(process.stderr))
        while line := (await process.stdout.readline()).decode(errors="replace"):
            if line.startswith("http://"):
                self.urls = line.split()
                return
        await self._relay
        raise InputError(self._failure or f"the {self._command} did not start")

    async def _relay_log(self, stream: asyncio.StreamReader) -> None:
        while not stream.at_eof():
            with contextlib.suppress(ValueError):  # A line too long to hold.
                line = (await stream.readline()).decode(errors="replace")
                if line.startswith(_FAILURE):
                    self._failure = line.removeprefix(_FAILURE).strip()
                else:
                    sys.stderr.write(line)
