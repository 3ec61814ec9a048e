"""What the pipeline's short ways need of a client's connection. They run without a task."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Protocol

from proxy.http.message import Request, Response


class Work(Protocol):
    def cancel(self) -> object:
        """The client has gone."""


class Client(Protocol):
    address: bytes
    secure: bool
    can_wait: bool
    """False if it can take only an answer that is given at once."""
    work: Work | None
    """What answers the present request. Later ones are queued until it is done."""

    def send_interim(self, head: bytes) -> None: ...

    def finish(self, head: bytes, body: bytes, version: str, keep_alive: bool) -> None:
        """The work is done. `head` lacks only `Connection` and the empty line."""

    def continue_in_task(
        self, request: Request, keep_alive: bool, respond: Callable[[], Awaitable[Response]]
    ) -> asyncio.Task[None]:
        """The work needs a task after all."""
