"""Sends the replies on one proxy's feed."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import Future

from aiohttp import web

from oracle_service import wire
from oracle_service.runners import Answer


class Replier:
    """A batch that a user's model is working on is acknowledged at once, and answered later."""

    def __init__(self, socket: web.WebSocketResponse, may_defer: bool) -> None:
        self._socket, self._may_defer = socket, may_defer
        self._deferred: asyncio.Queue[Future[wire.Reply]] = asyncio.Queue()
        self._sender = asyncio.create_task(self._send_deferred())

    async def send(self, answers: Sequence[Answer], needs_start: bool) -> None:
        replies, deferred = [], []
        for answer in answers:
            if isinstance(answer, wire.Reply):
                replies.append(answer)
            elif self._may_defer:
                replies.append(wire.Reply([], is_deferred=True))
                deferred.append(answer)
            else:
                replies.append(await asyncio.wrap_future(answer))
        if needs_start and replies:
            replies[0].needs_start = True
        await self._socket.send_bytes(wire.encode(replies))
        for answer in deferred:
            self._deferred.put_nowait(answer)

    async def close(self) -> None:
        self._sender.cancel()
        await asyncio.gather(self._sender, return_exceptions=True)

    async def _send_deferred(self) -> None:
        while True:
            reply = await asyncio.wrap_future(await self._deferred.get())
            reply.was_deferred = True
            await self._socket.send_bytes(wire.encode([reply]))
