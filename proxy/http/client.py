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
    work: Work | None
    """What answers the present request. Later ones are queued until it is done."""

    def send_interim(self, head: bytes) -> None: ...

    def finish(self, request: Request, response: Response, keep_alive: bool) -> None:
        """The work is done. The response's body is bytes, and its head says how many."""

    def continue_in_task(
        self, request: Request, keep_alive: bool, respond: Callable[[], Awaitable[Response]]
    ) -> asyncio.Task[None]:
        """The work needs a task after all."""
